import re
import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "provisioning.py"


def test_only_confidence_keeps_the_promise(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    output = capsys.readouterr().out

    def paper_then_confidence(pattern):
        return [float(figure) for figure in re.findall(pattern, output)]

    rates, jitters = paper_then_confidence(r"rate +([\d.]+)"), paper_then_confidence(r"jitter +([\d.]+)")
    assert rates[0] < 1 < 2 < rates[1] < 3
    assert jitters[1] < 0.25 < jitters[0]
    succeeded, planned = paper_then_confidence(r"success +(\d+)"), paper_then_confidence(r"planned (\d+)")
    assert succeeded[0] < 40 < planned[0] == 100
    assert succeeded[1] == pytest.approx(planned[1], abs=5)
