"""The tables of docs/reference/protocol.md, from `qnet schema`. Run this module to rewrite them."""

import json
import re
from pathlib import Path

from qnet.external.schema import schema

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "protocol.md"
TABLES = re.compile(r"(<!-- fields: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
# The page's own text describes these fields, and other pages describe these types.
SHARED = ("type", "from", "arrived", "to", "delay")
ELSEWHERE = {
    "Demand": "scenarios.md#demands",
    "Settings": "scenarios.md#keys",
    "NodeHardware": "scenarios.md#hardware",
    "LinkHardware": "scenarios.md#hardware",
    "Fault": "../guides/faults.md",
    "Station": "../guides/operating.md#stations-how-many-analysers",
}
INHERITED = {"NodeStep": "StepLine", "DeviceStep": "StepLine", "NodeReply": "ReplyLine", "DeviceReply": "ReplyLine"}
INHERITED |= dict.fromkeys(("Gate", "Move", "ReadOut", "MeasureKept", "Release"), "Attempt")


def title(defs, name):
    kind = defs[name].get("properties", {}).get("type", {})
    tag = kind.get("const") or kind.get("enum", [None])[0]
    return f"`{tag}`" if tag and not name.endswith(("Config", "Step")) else name


def type_of(defs, field):
    if "$ref" in field:
        name = field["$ref"].rpartition("/")[2]
        return f"[{name}]({ELSEWHERE[name]})" if name in ELSEWHERE else title(defs, name)
    if "anyOf" in field:
        return " or ".join(sorted((type_of(defs, each) for each in field["anyOf"]), key="null".__eq__))
    if "enum" in field:
        return " or ".join(f"`{json.dumps(each)}`" for each in field["enum"])
    if "prefixItems" in field:
        return "\\[" + ", ".join(type_of(defs, each) for each in field["prefixItems"]) + "\\]"
    if field.get("items"):
        return f"list of {type_of(defs, field['items'])}"
    if field.get("additionalProperties"):
        return f"object of {type_of(defs, field['additionalProperties'])}"
    return field.get("type", "anything")


def table(defs, name):
    definition = defs[name]
    inherited = defs[INHERITED[name]]["properties"] if name in INHERITED else {}
    rows = [
        f"| `{key}` | {type_of(defs, field)} | {default(definition, key)} | {field.get('description', '')} |\n"
        for key, field in definition["properties"].items()
        if key not in SHARED and field != inherited.get(key)
    ]
    about = " ".join(definition["description"].split())
    return (
        f"**{title(defs, name)}**: {about}\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n{''.join(rows)}"
    )


def default(definition, key):
    field = definition["properties"][key]
    if key in definition["required"]:
        return "required"
    return f"`{json.dumps(field['default'])}`" if "default" in field else "empty"


def rewritten(page):
    defs = schema()["$defs"]
    return TABLES.sub(lambda m: m[1] + "".join(f"\n{table(defs, name)}" for name in m[2].split()) + f"\n{m[3]}", page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
