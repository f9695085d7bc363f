import runpy
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_planner.py"


def test_the_example_plans_with_its_own_three_stages(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    keys, clock, greedy = capsys.readouterr().out.splitlines()
    assert keys.startswith("keys: slot 0 of every 50") and "R3" in keys
    assert "of every 100" in clock
    assert greedy.startswith("greedy: refused") and "still fit" in greedy
