"""Calls test/fixtures/foreign and prints what it saw as JSON, for foreign-clients.test.ts to judge.

client.go does the same. Usage: client.py ADDRESS KEYS_FOLDER ECHOES_FILE
"""

import base64
import json
import queue
import sys
from datetime import datetime, timezone
from functools import partial
from pathlib import Path

import grpc
from google.protobuf import message_factory
from google.rpc import error_details_pb2
from grpc_status import rpc_status
from probe.v1 import probe_pb2 as pb
from probe.v1 import probe_pb2_grpc

address, keys, echoes_file = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])

# The package "types" has the name of a standard module, which must be told where to look for it.
import types  # noqa: E402

types.__path__ = [str(Path(pb.__file__).parents[2] / "types")]
from types.v1 import types_pb2, types_pb2_grpc  # noqa: E402


def connect(token="open-sesame", certificate=True):
    own = [(keys / name).read_bytes() for name in ("client.key", "client.crt")] if certificate else []
    tls = grpc.ssl_channel_credentials((keys / "server.crt").read_bytes(), *own)
    bearer = grpc.access_token_call_credentials(token)
    return grpc.secure_channel(address, grpc.composite_channel_credentials(tls, bearer))


channel = connect()
probe = probe_pb2_grpc.ProbeServiceStub(channel)
table = types_pb2_grpc.TableServiceStub(channel)


def status(call):
    try:
        call()
        return {"code": 0, "message": ""}
    except grpc.RpcError as error:
        return {"code": error.code().value[0], "message": error.details()}


def echo(path, request):
    """Both messages go through this language's own parser and serializer, which keep no unknown field."""
    _, service, rpc = path.split("/")
    service = types_pb2.DESCRIPTOR.pool.FindServiceByName(service)
    message = message_factory.GetMessageClass(service.methods_by_name[rpc].input_type)()
    message.ParseFromString(base64.b64decode(request))
    message.DiscardUnknownFields()
    try:
        response = getattr(getattr(types_pb2_grpc, service.name + "Stub")(channel), rpc)(message)
    except grpc.RpcError as error:
        return {"code": error.code().value[0], "message": error.details()}
    response.DiscardUnknownFields()
    return {"code": 0, "response": base64.b64encode(response.SerializeToString()).decode()}


def parcel(**changes):
    fields = dict(
        id=2**63 - 1,
        sent_at=datetime(1969, 7, 20, 20, 17, 40, tzinfo=timezone.utc),
        speed=pb.PARCEL_SPEED_NEXT_DAY,
        to=pb.ParcelTo(city="Zürich"),
        payment=pb.ParcelPayment(card=pb.ParcelPaymentCard(last_four="4242")),
        floor=0,
        label=b"\x00\xff",
        weights={"box": 1.5},
    )
    return pb.Parcel(**{**fields, **changes})


def describe(value):
    return probe.Describe(pb.ProbeServiceDescribeRequest(parcel=value)).result


def values():
    sample = probe.Sample(pb.ProbeServiceSampleRequest()).result
    newer = pb.Parcel.FromString(parcel().SerializeToString() + b"\x98\x06\x01")  # field 99
    return {
        "sent": describe(parcel()),
        "withUnknownField": describe(newer),
        "withOmissions": describe(parcel(id=None, floor=None, label=None, weights=None)),
        "received": {
            "id": str(sample.id),
            "sentAtMs": sample.sent_at.ToMilliseconds(),
            "slow": sample.speed == pb.PARCEL_SPEED_SLOW,
            "city": sample.to.city,
            "cash": sample.payment.HasField("cash"),
            "hasFloor": sample.HasField("floor"),
            "label": sample.label.hex(),
            "weights": dict(sample.weights),
        },
    }


def refusals():
    raw = channel.unary_unary("/probe.v1.ProbeService/Describe")
    return {
        "unknownEnum": status(lambda: describe(parcel(speed=99))),
        "unspecifiedEnum": status(lambda: describe(parcel(speed=None))),
        "unsetOneof": status(lambda: describe(parcel(payment=pb.ParcelPayment()))),
        "missingMessage": status(lambda: describe(parcel(to=None))),
        "truncated": status(lambda: raw(b"\x0a\x05\x08")),
        "unexposed": status(lambda: probe_pb2_grpc.HiddenServiceStub(channel).Metadata(pb.HiddenServiceMetadataRequest())),
    }


def failure(how):
    try:
        probe.Fail(pb.ProbeServiceFailRequest(how=how))
    except grpc.RpcError as error:
        seen = {"code": error.code().value[0], "message": error.details()}
        for detail in rpc_status.from_call(error).details:
            overdrawn, info = pb.Overdrawn(), error_details_pb2.ErrorInfo()
            if detail.Unpack(overdrawn):
                seen.update(balance=overdrawn.balance, sinceMs=overdrawn.since.ToMilliseconds())
            elif detail.Unpack(info):
                seen.update(reason=info.reason, info=dict(info.metadata))
        return seen


def count(up_to, then_fail):
    numbers = []
    stream = probe.Count(pb.ProbeServiceCountRequest(up_to=up_to, then_fail=then_fail))
    return {**status(lambda: numbers.extend(reply.result for reply in stream)), "numbers": numbers}


def streams():
    def add(*numbers):
        return probe.Sum(pb.ProbeServiceSumRequest(numbers=number) for number in numbers).result

    # Each request is sent only once the reply to the one before it has come.
    requests = queue.Queue()
    requests.put(types_pb2.TableServiceStreamRequest(prefix="#"))
    replies = table.Stream(iter(requests.get, None))
    ping_pong = []
    for number in (0, 1.5):
        requests.put(types_pb2.TableServiceStreamRequest(values=number))
        ping_pong.append(next(replies).result)
    requests.put(None)
    ping_pong.extend(reply.result for reply in replies)
    return {
        "server": count(3, False),
        "failing": count(2, True),
        "client": add(5, 0, -2),
        "emptyClient": add(),
        "pingPong": ping_pong,
    }


def parameters():
    table.Nothing(types_pb2.TableServiceNothingRequest())
    defaults = table.Optional(types_pb2.TableServiceOptionalRequest(rest=["a", "b"])).result
    request = types_pb2.TableServiceDestructuredRequest(user={"id": "7"}, values={"item1": 1, "item2": 2})
    return {
        "optional": [value.string_value for value in defaults],
        "destructured": table.Destructured(request).result,
    }


def ending():
    return probe.Ending(pb.ProbeServiceEndingRequest()).result


def deadlines():
    left = probe.SecondsLeft(pb.ProbeServiceSecondsLeftRequest(), timeout=600).result
    # On a busy machine, a short deadline can pass before the method starts.
    for timeout in (0.25, 2, 16):
        seen = status(partial(probe.Hang, pb.ProbeServiceHangRequest(), timeout=timeout))
        if name := ending():
            break
    return {"secondsLeft": left, "code": seen["code"], "ending": name}


def cancellation():
    stream = probe.GreetAndHang(pb.ProbeServiceGreetAndHangRequest())
    first = next(stream).result
    stream.cancel()
    return {"first": first, "ending": ending()}


def metadata():
    sent = [("tenant", "acme"), ("key-bin", b"\x00\xff"), ("cookie", "secret")]
    reply, call = probe.Metadata.with_call(pb.ProbeServiceMetadataRequest(), metadata=sent)
    return {
        "arrived": dict(reply.result),
        "header": dict(call.initial_metadata())["served-by"],
        "trailer": dict(call.trailing_metadata())["digest-bin"].hex(),
    }


def strangers():
    def code(other):
        with other:
            return status(lambda: probe_pb2_grpc.ProbeServiceStub(other).Sample(pb.ProbeServiceSampleRequest()))["code"]

    return {
        "plaintext": code(grpc.insecure_channel(address)),
        "noCertificate": code(connect(certificate=False)),
        "wrongToken": code(connect(token="guess")),
    }


report = {
    "echoes": [echo(**case) for case in json.loads(echoes_file.read_text())],
    "errors": {how: failure(how) for how in ("listed", "bug", "huge")},
}
for scenario in (values, refusals, streams, parameters, deadlines, cancellation, metadata, strangers):
    report[scenario.__name__] = scenario()
json.dump(report, sys.stdout)
