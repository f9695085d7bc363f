from tests.trace.runs import command


def test_the_demos_table_fits_80_columns_with_all_its_figures(tmp_path, capsys):
    _, output, _ = command(capsys, "run", "--in-process", "--out", tmp_path)
    table = output.partition("greedy rejected:")[0].splitlines()
    assert max(map(len, table)) <= 80
    assert [(row.count("→"), row[-1]) for row in table if "admitted" in row] == [(3, ")")] * 2
