from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EvidencePart(_message.Message):
    __slots__ = ("receiver", "kind", "start", "end", "size", "sha256", "frame", "offset", "data")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[EvidencePart.Kind]
        KIND_CLIP: _ClassVar[EvidencePart.Kind]
        KIND_PICTURE: _ClassVar[EvidencePart.Kind]
    KIND_UNSPECIFIED: EvidencePart.Kind
    KIND_CLIP: EvidencePart.Kind
    KIND_PICTURE: EvidencePart.Kind
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    SHA256_FIELD_NUMBER: _ClassVar[int]
    FRAME_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    receiver: str
    kind: EvidencePart.Kind
    start: int
    end: int
    size: int
    sha256: bytes
    frame: int
    offset: int
    data: bytes
    def __init__(self, receiver: _Optional[str] = ..., kind: _Optional[_Union[EvidencePart.Kind, str]] = ..., start: _Optional[int] = ..., end: _Optional[int] = ..., size: _Optional[int] = ..., sha256: _Optional[bytes] = ..., frame: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class EvidenceReply(_message.Message):
    __slots__ = ("held",)
    HELD_FIELD_NUMBER: _ClassVar[int]
    held: int
    def __init__(self, held: _Optional[int] = ...) -> None: ...

class UploadRequest(_message.Message):
    __slots__ = ("receiver", "seconds", "presence")
    class Presence(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        PRESENCE_UNSTATED: _ClassVar[UploadRequest.Presence]
        PRESENCE_LIVE: _ClassVar[UploadRequest.Presence]
        PRESENCE_ENDED: _ClassVar[UploadRequest.Presence]
    PRESENCE_UNSTATED: UploadRequest.Presence
    PRESENCE_LIVE: UploadRequest.Presence
    PRESENCE_ENDED: UploadRequest.Presence
    RECEIVER_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    PRESENCE_FIELD_NUMBER: _ClassVar[int]
    receiver: str
    seconds: _containers.RepeatedCompositeFieldContainer[SecondResult]
    presence: UploadRequest.Presence
    def __init__(self, receiver: _Optional[str] = ..., seconds: _Optional[_Iterable[_Union[SecondResult, _Mapping]]] = ..., presence: _Optional[_Union[UploadRequest.Presence, str]] = ...) -> None: ...

class UploadReply(_message.Message):
    __slots__ = ("time_ms",)
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    time_ms: int
    def __init__(self, time_ms: _Optional[int] = ...) -> None: ...

class SecondResult(_message.Message):
    __slots__ = ("start", "frames", "damaged_frames", "missing_frames", "unmeasured_frames", "estimate", "damaged_millionths", "frozen_millionths", "cause", "worst_map", "score_hundredths", "metrics", "upstream_frames", "unsettled")
    class Cause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        CAUSE_NONE: _ClassVar[SecondResult.Cause]
        CAUSE_TRANSMISSION: _ClassVar[SecondResult.Cause]
        CAUSE_FREEZE: _ClassVar[SecondResult.Cause]
        CAUSE_NO_SIGNAL: _ClassVar[SecondResult.Cause]
        CAUSE_COMPRESSION: _ClassVar[SecondResult.Cause]
        CAUSE_SOURCE: _ClassVar[SecondResult.Cause]
    CAUSE_NONE: SecondResult.Cause
    CAUSE_TRANSMISSION: SecondResult.Cause
    CAUSE_FREEZE: SecondResult.Cause
    CAUSE_NO_SIGNAL: SecondResult.Cause
    CAUSE_COMPRESSION: SecondResult.Cause
    CAUSE_SOURCE: SecondResult.Cause
    class Estimate(_message.Message):
        __slots__ = ("mse", "low", "high")
        MSE_FIELD_NUMBER: _ClassVar[int]
        LOW_FIELD_NUMBER: _ClassVar[int]
        HIGH_FIELD_NUMBER: _ClassVar[int]
        mse: float
        low: float
        high: float
        def __init__(self, mse: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...
    class BlockMap(_message.Message):
        __slots__ = ("frame", "block", "rows", "columns", "levels")
        FRAME_FIELD_NUMBER: _ClassVar[int]
        BLOCK_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        COLUMNS_FIELD_NUMBER: _ClassVar[int]
        LEVELS_FIELD_NUMBER: _ClassVar[int]
        frame: int
        block: int
        rows: int
        columns: int
        levels: bytes
        def __init__(self, frame: _Optional[int] = ..., block: _Optional[int] = ..., rows: _Optional[int] = ..., columns: _Optional[int] = ..., levels: _Optional[bytes] = ...) -> None: ...
    class Unsettled(_message.Message):
        __slots__ = ("whole_frames", "damaged_frames", "missing_frames", "dark_frames", "channel_time")
        WHOLE_FRAMES_FIELD_NUMBER: _ClassVar[int]
        DAMAGED_FRAMES_FIELD_NUMBER: _ClassVar[int]
        MISSING_FRAMES_FIELD_NUMBER: _ClassVar[int]
        DARK_FRAMES_FIELD_NUMBER: _ClassVar[int]
        CHANNEL_TIME_FIELD_NUMBER: _ClassVar[int]
        whole_frames: int
        damaged_frames: int
        missing_frames: int
        dark_frames: int
        channel_time: int
        def __init__(self, whole_frames: _Optional[int] = ..., damaged_frames: _Optional[int] = ..., missing_frames: _Optional[int] = ..., dark_frames: _Optional[int] = ..., channel_time: _Optional[int] = ...) -> None: ...
    START_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_FRAMES_FIELD_NUMBER: _ClassVar[int]
    MISSING_FRAMES_FIELD_NUMBER: _ClassVar[int]
    UNMEASURED_FRAMES_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_MILLIONTHS_FIELD_NUMBER: _ClassVar[int]
    FROZEN_MILLIONTHS_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    WORST_MAP_FIELD_NUMBER: _ClassVar[int]
    SCORE_HUNDREDTHS_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    UPSTREAM_FRAMES_FIELD_NUMBER: _ClassVar[int]
    UNSETTLED_FIELD_NUMBER: _ClassVar[int]
    start: int
    frames: int
    damaged_frames: int
    missing_frames: int
    unmeasured_frames: int
    estimate: SecondResult.Estimate
    damaged_millionths: int
    frozen_millionths: int
    cause: SecondResult.Cause
    worst_map: SecondResult.BlockMap
    score_hundredths: int
    metrics: bytes
    upstream_frames: int
    unsettled: SecondResult.Unsettled
    def __init__(self, start: _Optional[int] = ..., frames: _Optional[int] = ..., damaged_frames: _Optional[int] = ..., missing_frames: _Optional[int] = ..., unmeasured_frames: _Optional[int] = ..., estimate: _Optional[_Union[SecondResult.Estimate, _Mapping]] = ..., damaged_millionths: _Optional[int] = ..., frozen_millionths: _Optional[int] = ..., cause: _Optional[_Union[SecondResult.Cause, str]] = ..., worst_map: _Optional[_Union[SecondResult.BlockMap, _Mapping]] = ..., score_hundredths: _Optional[int] = ..., metrics: _Optional[bytes] = ..., upstream_frames: _Optional[int] = ..., unsettled: _Optional[_Union[SecondResult.Unsettled, _Mapping]] = ...) -> None: ...
