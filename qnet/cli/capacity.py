"""`qnet capacity`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import RenderableType

import qnet
from qnet.errors import InputError
from qnet.planning.limits.causes import in_words
from qnet.text import plain_number

from . import tables
from .options import JsonOption, ScenarioArgument, ScenarioOptions, print_json, with_option_groups
from .streams import note

_MOST_EXPLAINED = 10
_NOTABLE_GAIN = 1.02  # the search and its sampling can move a rate by about this much
_RATE_LIMITS = {
    "node": "Busiest node: {places}, booked {amount:.0%} of the time.",
    "link": "Slowest link: {places}, with {amount:.0%} of the time spent on links.",
    "station": "Station: {places}, whose analysers are booked {amount:.0%} of the time.",
    "calibration": "Calibration: {places}, paused {amount:.0%} of the time.",
    "downtime": "Down for calibration: {places}, {amount:.2%} of the time. The demand is then moved or suspended.",
    "pauses": "The promise must also hold around each calibration, which costs {amount:.0%} of the rate.",
}
_KEY_LIMIT = "`{cause}` costs {amount:.0%} of the rate that could be had without it."


@with_option_groups
def capacity(
    scenario: ScenarioArgument,
    between: Annotated[
        tuple[str, str] | None, typer.Option(metavar="NODE NODE", help="Ask about two nodes, not about the demands.")
    ] = None,
    fidelity: Annotated[
        float | None,
        typer.Option(metavar="F", help="Ask at this fidelity. [default: each demand's own; with --between, 0.55]"),
    ] = None,
    curve: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the rate against the fidelity, as .png or .svg.")
    ] = None,
    key_rate: Annotated[
        bool, typer.Option("--key-rate", help="Also find the fidelity that gives the most secret key.")
    ] = False,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Also find what improving each part of the hardware would gain.")
    ] = False,
    as_json: JsonOption = False,
    *,
    changes: ScenarioOptions,
) -> None:
    """Find the most that each demand could be promised with the network to itself, and what limits it.

    \b
      qnet capacity demo
      qnet capacity symmetric --between A B --curve curve.png
      qnet capacity line:3 --between N1 N3 --key-rate --sensitivity
    """
    loaded = changes.load(scenario)
    if not loaded.demands and not between and (curve or not as_json):
        raise InputError(f"{loaded.name}: it has no demands; name two nodes with --between")
    if curve:
        from qnet.figures.capacity import MOST_CURVES, draw_curves
        from qnet.figures.timeline import check_path

        check_path(curve)
        if not between and len(loaded.demands) > MOST_CURVES:
            raise InputError(f"--curve draws at most {MOST_CURVES} demands; name two nodes with --between")
    result = qnet.capacity(
        loaded, between=between, fidelity=fidelity, curve=bool(curve), key_rate=key_rate, sensitivity=sensitivity
    )
    title = tables.title(loaded)
    if as_json:
        print_json(result)
    else:
        _print(title, result["demands"])
    if curve:
        draw_curves(result["demands"], curve, title)
        note(f"the curve is in {curve}")


def _print(title: str, demands: list[dict[str, Any]]) -> None:
    console = tables.console()
    packets = any(d["packet_size"] > 1 for d in demands)
    most = ("packet\nsize", "most\npackets/s") if packets else ("most\npairs/s",)
    rows = tables.table("\ndemand", "\nends", "\nhops", "asked\nfidelity", *most, "best\nfidelity", left=2)
    for d in demands:
        hops = len(d["path"]) - 1 if d["path"] else "–"
        rate = *[d["packet_size"]] * packets, plain_number(d["max_rate"])
        figures = f"{d['fidelity']:.12g}", *rate, tables.number(d["best_fidelity"], ".12g")
        rows.add_row(*map(tables.text, (d["id"], f"{d['src']}–{d['dst']}", hops, *figures)))
    console.print(tables.text(title, "bold"), "", rows, sep="\n")
    for demand in demands[:_MOST_EXPLAINED]:
        console.print()
        for part in _explained(demand):
            console.print(part)
    if len(demands) > _MOST_EXPLAINED:
        console.print(f"\n--json has the limits of the other {len(demands) - _MOST_EXPLAINED} demands.")


def _explained(demand: dict[str, Any]) -> list[RenderableType]:
    along = f"along {'–'.join(demand['path'])}"
    if demand["max_rate"]:
        rate = f"{plain_number(demand['max_rate'])} {'packets' if demand['packet_size'] > 1 else 'pairs'}/s"
        parts = [tables.text(f"{demand['id']}, at {rate} {along}", "bold")]
    else:
        parts = [tables.text(f"{demand['id']} cannot be served: {demand['reason']}", "bold")]
        parts += [tables.text(f"  At the best fidelity, {along}:")] if demand["path"] else []
    limits = demand["limited_by"]
    for limit in (limit for limit in limits if limit["of"] == "rate"):
        line = _RATE_LIMITS.get(limit["cause"], _KEY_LIMIT).format(places=in_words(limit["where"]), **limit)
        parts.append(tables.text(f"  {line}"))
    noises = [limit for limit in limits if limit["of"] == "fidelity"]
    total = sum(limit["amount"] for limit in noises)
    if noises:
        parts.append(tables.text(f"  The infidelity of {plain_number(total)} comes from:"))
    for limit in noises:
        amount, share = plain_number(limit["amount"]), limit["amount"] / total
        parts.append(
            tables.text(f"    {limit['cause']:<8}{amount:<9}{share:>4.0%}  most at {in_words(limit['where'])}")
        )
    return [*parts, *map(tables.text, (*_key_rate(demand), *_sensitivity(demand)))]


def _key_rate(demand: dict[str, Any]) -> Iterator[str]:
    if demand.get("key_fidelity"):
        bits = plain_number(demand["best_key_rate"])
        yield f"  The most secret key is {bits} bits/s, when the fidelity asked for is {demand['key_fidelity']:.12g}."
    elif "key_fidelity" in demand:
        yield "  No fidelity that can be promised gives a secret key."


def _sensitivity(demand: dict[str, Any]) -> Iterator[str]:
    if "sensitivity" not in demand:
        return
    helpful = [row for row in demand["sensitivity"] if row["max_rate"] > demand["max_rate"] * _NOTABLE_GAIN]
    yield "  The highest rate with one part improved:" if helpful else "  Improving one part alone gains nothing."
    for row in helpful:
        gain = f"{row['gain']:.2f} times as much" if row["gain"] else ""
        yield f"    {row['key']:<20}{row['change']:<14}{plain_number(row['max_rate']):<9}{gain}".rstrip()
    if helpful and (others := [row["key"] for row in demand["sensitivity"] if row not in helpful]):
        yield f"  These gain {_NOTABLE_GAIN - 1:.0%} or less: {', '.join(others)}."
