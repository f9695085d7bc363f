import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnet
from qnet.trace.exports import Format, export
from qnet.trace.file import FORMAT, TraceFile
from tests.trace.runs import recorded, records


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """A trace's bytes, where its header and each record end, and a file to write variants to."""
    data = (recorded("apart") / "trace.qnet").read_bytes()
    unpacker = msgpack.Unpacker()
    unpacker.feed(data)
    return data, [unpacker.tell() for _ in unpacker], tmp_path_factory.mktemp("variants") / "trace.qnet"


@settings(max_examples=40, derandomize=True, deadline=None)
@given(share=st.floats(0, 1))
def test_a_file_that_is_cut_off_reads_to_its_last_whole_record(sample, share):
    data, ends, path = sample
    cut = ends[0] + int(share * (len(data) - ends[0]))
    path.write_bytes(data[:cut])
    assert tuple(qnet.read_trace(path)) == records("apart")[: sum(end <= cut for end in ends[1:])]


def test_zeros_after_the_last_record_are_a_cut_too(sample):
    data, ends, path = sample
    path.write_bytes(data[: ends[50]] + bytes(10_000))
    assert tuple(qnet.read_trace(path)) == records("apart")[:50]
    path.write_bytes(data[: ends[50]] + bytes(10_000) + data[ends[50] :])
    with pytest.raises(qnet.InputError, match="record 50 is damaged"):
        list(qnet.read_trace(path))


@pytest.mark.parametrize(
    "damage", [b"\xc1", b"\xdd\xff\xff\xff\xff", msgpack.packb([50, "now", "A", "", "end", "", 0, b""]), b""]
)
def test_a_damaged_or_missing_record_is_named_after_those_before_it(sample, damage):
    data, ends, path = sample
    path.write_bytes(data[: ends[50]] + damage + data[ends[51] :])
    read = []
    with pytest.raises(qnet.InputError, match=r"trace\.qnet: record 50 is damaged"):
        read.extend(qnet.read_trace(path))
    assert tuple(read) == records("apart")[:50]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(place=st.integers(0, 10**6), mask=st.integers(1, 255), form=st.sampled_from(Format))
def test_any_changed_byte_gives_records_or_a_clear_error(sample, place, mask, form):
    data, ends, path = sample
    changed = bytearray(data)
    changed[place % len(data)] ^= mask
    path.write_bytes(changed)
    try:
        lines = list(export(qnet.read_trace(path), form, TraceFile(path).header.scenario))
    except qnet.InputError as error:
        assert str(path) in str(error)
    else:
        assert len(lines) >= sum(end <= place % len(data) for end in ends[1:])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "not a qnet trace"),
        (b"time,demand\n", "not a qnet trace"),
        (msgpack.packb({"qnet_trace": FORMAT + 1}), f"its format is {FORMAT + 1}, and this qnet reads up to {FORMAT}"),
        (msgpack.packb({"qnet_trace": FORMAT}), "header is damaged"),
        (None, "No such file"),
    ],
)
def test_what_is_no_trace_is_refused_at_once(tmp_path, content, complaint):
    if content is not None:
        (tmp_path / "trace.qnet").write_bytes(content)
    with pytest.raises(qnet.InputError, match=complaint):
        qnet.read_trace(tmp_path)
