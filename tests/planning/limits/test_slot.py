import qnet
from qnet.planning import plan
from qnet.planning.scheduling import joint
from tests.helpers import chain, demand


def refusal(source, **keys):
    return str(next(iter(plan(qnet.load_scenario(source, keys)).refusals.values()), ""))


def test_pompili_is_refused_for_its_slot_and_admitted_with_the_one_that_is_named():
    keys = {"provision": "confidence", "demands.0.rate": 0.01, "demands.0.fidelity": 0.53}
    assert "the cause is the slot of 0.01 s" in (said := refusal("pompili", slot=0.01, **keys))
    assert "slot = 0.001 reaches the fidelity" in said
    assert refusal("pompili", slot=0.001, **keys) == ""
    assert "slot" not in refusal("pompili", slot=0.01, **keys | {"demands.0.fidelity": 0.7})


def test_a_fast_link_is_held_back_by_the_slot_only_up_to_its_own_rate():
    def asking(rate):
        return {"topology": chain("AB", length_km=1, capabilities=[[0.9, 1400]]), "demands": [demand(rate=rate)]}

    assert "slot = 0.001 gives the rate" in refusal(asking(300), hardware="ideal")
    assert "slot = 0.001" in refusal(asking(300), hardware="ideal", scheduler=lambda *given: joint(*given))
    assert refusal(asking(300), hardware="ideal", slot=0.001) == ""
    assert "slot" not in refusal(asking(1500), hardware="ideal")


def test_a_link_that_is_too_long_for_any_memory_is_named():
    assert "so few photons cross A–B" in refusal({"topology": chain("AB", length_km=600), "demands": [demand()]})
