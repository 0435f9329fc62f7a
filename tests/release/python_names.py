"""Prints the Python names that the release's manual shows, and the gRPC contract.

python -m release.python_names REFERENCE RECEIVED
"""

import dataclasses
import inspect
import json
import pkgutil
import sys

from google.protobuf import descriptor_pb2

from release.json_keys import key_lines

CALLS = (
    "rrvq_lab.api:compare",
    "rrvq_receiver.metrics.farias:blockiness",
    "rrvq_receiver.metrics.min:blocky_map",
    "rrvq_receiver.metrics.min:edge_excess",
    "rrvq_receiver.metrics.min:verdict",
    "rrvq_receiver.metrics.morais:measures",
    "rrvq_receiver.metrics.neri:corrupted_blocks",
    "rrvq_receiver.metrics.neri:repeated_lines",
    "rrvq_receiver.metrics.neri:DistortionMaps",
    "rrvq_receiver.metrics.neri:DistortionMaps.push",
)
STUBS = ("rrvq_common.v1.reference_pb2", "rrvq_common.v1.results_pb2")
Field = descriptor_pb2.FieldDescriptorProto


def call_lines(name):
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    needed = [each.name for each in parameters if each.default is each.empty]
    yield f"python | {name} | needs ({', '.join(needed)})"
    for place, each in enumerate(parameters):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"python | {name} | takes {each.name} at {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"python | {name} | takes {each.name}{default} by name"


def api_lines(reference, received):
    api = pkgutil.resolve_name("rrvq_lab.api")
    yield from (f"python | rrvq_lab.api:{name}" for name in api.__all__ if hasattr(api, name))
    try:
        api.compare(reference, f"{received}.absent")
    except api.RrvqError:
        yield "python | rrvq_lab.api:compare | raises RrvqError"
    result = api.compare(reference, received)
    if isinstance(result, api.Comparison):
        yield "python | rrvq_lab.api:compare | returns Comparison"
    for name in ("frames", "maps", "block", "summary"):
        yield f"python | rrvq_lab.api:Comparison.{name} | {type(getattr(result, name)).__name__}"
    for position, mse in result.maps.items():
        kinds = f"{type(position).__name__}: {mse.dtype} in {mse.ndim} dimensions"
        yield f"python | rrvq_lab.api:Comparison.maps | {kinds}"
    for name in ("frames", "summary"):
        value = json.loads(json.dumps(getattr(result, name)))
        yield from key_lines("python", f"rrvq_lab.api:Comparison.{name}", value)


def constant_lines():
    name = "rrvq_lab.encoding:SETTINGS"
    for key, setting in pkgutil.resolve_name(name).items():
        for field, value in dataclasses.asdict(setting).items():
            shown = type(value).__name__ if field == "options" else repr(value)
            yield f"python | {name}[{key!r}].{field} | {shown}"
    name = "rrvq_common.storage.ledger:FAULT"
    for field, (kind, offset) in pkgutil.resolve_name(name).fields.items():
        yield f"python | {name}[{field!r}] | {kind.str} at {offset}"


def proto_lines(module):
    file = descriptor_pb2.FileDescriptorProto()
    pkgutil.resolve_name(module).DESCRIPTOR.CopyToProto(file)
    for service in file.service:
        for method in service.method:
            sent = "stream " * method.client_streaming + method.input_type[1:]
            answer = "stream " * method.server_streaming + method.output_type[1:]
            yield f"proto | {file.package}.{service.name}.{method.name} | {sent} -> {answer}"
    yield from scope_lines(file.package, file.message_type, file.enum_type)


def scope_lines(scope, messages, enums):
    for enum in enums:
        yield from (f"proto | {scope}.{enum.name}.{v.name} | {v.number}" for v in enum.value)
    for message in messages:
        name = f"{scope}.{message.name}"
        yield f"proto | {name}"
        for field in message.field:
            kind = field.type_name[1:] or Field.Type.Name(field.type).removeprefix("TYPE_").lower()
            label = "repeated" if field.label == Field.LABEL_REPEATED else "singular"
            if field.proto3_optional:
                label = "optional"
            elif field.HasField("oneof_index"):
                label = f"oneof {message.oneof_decl[field.oneof_index].name}"
            yield f"proto | {name}.{field.name} | {field.number} | {kind} | {label}"
        yield from scope_lines(name, message.nested_type, message.enum_type)


def main(reference, received):
    sources = [api_lines(reference, received), constant_lines()]
    for lines in (*sources, *map(call_lines, CALLS), *map(proto_lines, STUBS)):
        print(*dict.fromkeys(lines), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
