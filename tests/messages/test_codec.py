import contextlib
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from gridreflex_msgs import (
    Action,
    Command,
    Header,
    MalformedMessageError,
    Ratings,
    codec,
    decode,
    encode,
    topics,
)
from gridreflex_msgs.base import pack_array, unpack_array

HEADER = Header("node", 2, 7, 10, 11)
COMMAND = Command(
    time_s=1.5,
    group="redispatch",
    epoch=3,
    id=9,
    expires_at_s=5.5,
    actions=(Action("gen:10", "p_mw", 450.25),),
)
RATINGS = Ratings(time_s=0.0, rating_mva=np.array([1.0, np.inf]))

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=16),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["dtype", "shape", "data", "element"]), inner)
    ),
    max_leaves=6,
)


def changed(message, body=(), **fields):
    envelope = msgpack.unpackb(encode(message, HEADER)) | fields
    envelope["body"].update(body)
    return msgpack.packb(envelope)


def test_a_command_comes_back_whole():
    header, message = decode(encode(COMMAND, HEADER), Command)
    assert header == HEADER
    assert vars(message) == vars(COMMAND)


@given(
    arrays.arrays(
        st.sampled_from(["?", "i1", ">i4", "<f4", ">f8", "<c16"]), arrays.array_shapes(min_side=0)
    )
)
def test_arrays_keep_shape_and_values_in_either_byte_order(array):
    back = unpack_array(msgpack.unpackb(msgpack.packb(pack_array(array.T))))
    np.testing.assert_array_equal(back, array.T)
    assert back.dtype.str[0] in "<|"


def test_narrow_arrays_are_widened_and_complex_ones_are_not_truncated():
    narrow = Ratings(time_s=0.0, rating_mva=np.array([1.5], "f4"))
    assert decode(encode(narrow, HEADER), Ratings)[1].rating_mva.dtype == np.float64
    with pytest.raises(MalformedMessageError, match="complex"):
        decode(encode(Ratings(time_s=0.0, rating_mva=np.array([1j])), HEADER), Ratings)


def test_unknown_fields_are_ignored():
    _, message = decode(changed(COMMAND, {"colour": "red"}, trace=[1]), Command)
    assert message.actions == COMMAND.actions


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not msgpack"),
        (b"\x93\x01\x02\x03", "not a msgpack map"),
        (changed(COMMAND, v=2), "wire version 2"),
        (changed(COMMAND, type="Bid"), "not a Command"),
        (changed(COMMAND, seq=-1), "mistyped"),
        (changed(COMMAND, time_s=float("nan")), "mistyped"),
        (changed(COMMAND, {"expires_at_s": float("inf")}), "expires_at_s"),
        (changed(COMMAND, {"group": "other"}), "group"),
        (changed(COMMAND, {"id": "9" * 25}), "id"),
    ],
    ids=range(9),
)
def test_malformed_messages_name_their_fault(payload, cause):
    with pytest.raises(MalformedMessageError, match=cause):
        decode(payload, Command)


@pytest.mark.parametrize(
    "array",
    [
        {"dtype": "|O", "shape": [1], "data": bytes(8)},
        {"dtype": "<f8", "shape": [2], "data": bytes(8)},
        {"dtype": "<f8", "shape": [-1], "data": bytes(8)},
        {"dtype": "<f8", "shape": [2**30, 2**30], "data": b""},
        [1.0, 2.0],
    ],
)
def test_an_array_must_be_numbers_that_fill_its_shape(array):
    with pytest.raises(MalformedMessageError, match="rating_mva"):
        decode(changed(RATINGS, {"rating_mva": array}), Ratings)


@pytest.mark.parametrize(
    "payload",
    [
        b"\xdd\x7f\xff\xff\xff",
        b"\xc6\x7f\xff\xff\xff",
        b"\xdd\x00\x03\xff\xff" * 1000 + bytes(2**18),
    ],
    ids=["array", "bytes", "nested"],
)
def test_declared_sizes_allocate_nothing(payload):
    tracemalloc.start()
    with pytest.raises(MalformedMessageError):
        codec.unpack(payload)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**20 + 20 * len(payload)


@given(st.data())
def test_damaged_bytes_are_read_or_refused(data):
    message = data.draw(st.sampled_from([COMMAND, RATINGS]))
    payload = bytearray(encode(message, HEADER))
    for _ in range(data.draw(st.integers(1, 4))):
        payload[data.draw(st.integers(0, len(payload) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(MalformedMessageError):
        assert type(decode(bytes(payload), type(message))[1]) is type(message)


@given(st.sampled_from(list(topics.BY_NAME.values())), st.data())
def test_any_body_is_read_or_refused(topic, data):
    body = {name: data.draw(values) for name in topic.message.__dataclass_fields__}
    payload = changed(RATINGS, body, type=topic.message.__name__)
    with contextlib.suppress(MalformedMessageError):
        assert type(decode(payload, topic.message)[1]) is topic.message
