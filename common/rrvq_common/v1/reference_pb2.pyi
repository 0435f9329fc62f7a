from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Profile(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PROFILE_UNSPECIFIED: _ClassVar[Profile]
    PROFILE_DEFAULT: _ClassVar[Profile]
    PROFILE_PAPER: _ClassVar[Profile]
    PROFILE_DEFAULT_16: _ClassVar[Profile]

class Progress(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PROGRESS_UNSPECIFIED: _ClassVar[Progress]
    PROGRESS_LIVE: _ClassVar[Progress]
    PROGRESS_READING: _ClassVar[Progress]
    PROGRESS_ENDED: _ClassVar[Progress]

class Condition(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CONDITION_UNSPECIFIED: _ClassVar[Condition]
    CONDITION_SUSPECT: _ClassVar[Condition]
    CONDITION_DAMAGED: _ClassVar[Condition]
    CONDITION_GRAIN: _ClassVar[Condition]
PROFILE_UNSPECIFIED: Profile
PROFILE_DEFAULT: Profile
PROFILE_PAPER: Profile
PROFILE_DEFAULT_16: Profile
PROGRESS_UNSPECIFIED: Progress
PROGRESS_LIVE: Progress
PROGRESS_READING: Progress
PROGRESS_ENDED: Progress
CONDITION_UNSPECIFIED: Condition
CONDITION_SUSPECT: Condition
CONDITION_DAMAGED: Condition
CONDITION_GRAIN: Condition

class Query(_message.Message):
    __slots__ = ("describe", "locate", "announce", "ladder", "record", "seek", "sketch", "segments", "stall", "rendition")
    DESCRIBE_FIELD_NUMBER: _ClassVar[int]
    LOCATE_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCE_FIELD_NUMBER: _ClassVar[int]
    LADDER_FIELD_NUMBER: _ClassVar[int]
    RECORD_FIELD_NUMBER: _ClassVar[int]
    SEEK_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    STALL_FIELD_NUMBER: _ClassVar[int]
    RENDITION_FIELD_NUMBER: _ClassVar[int]
    describe: DescribeQuery
    locate: LocateQuery
    announce: AnnounceQuery
    ladder: LadderQuery
    record: RecordQuery
    seek: SeekQuery
    sketch: SketchQuery
    segments: SegmentQuery
    stall: StallQuery
    rendition: int
    def __init__(self, describe: _Optional[_Union[DescribeQuery, _Mapping]] = ..., locate: _Optional[_Union[LocateQuery, _Mapping]] = ..., announce: _Optional[_Union[AnnounceQuery, _Mapping]] = ..., ladder: _Optional[_Union[LadderQuery, _Mapping]] = ..., record: _Optional[_Union[RecordQuery, _Mapping]] = ..., seek: _Optional[_Union[SeekQuery, _Mapping]] = ..., sketch: _Optional[_Union[SketchQuery, _Mapping]] = ..., segments: _Optional[_Union[SegmentQuery, _Mapping]] = ..., stall: _Optional[_Union[StallQuery, _Mapping]] = ..., rendition: _Optional[int] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("describe", "locate", "announce", "ladder", "record", "seek", "sketch", "segments", "stall")
    DESCRIBE_FIELD_NUMBER: _ClassVar[int]
    LOCATE_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCE_FIELD_NUMBER: _ClassVar[int]
    LADDER_FIELD_NUMBER: _ClassVar[int]
    RECORD_FIELD_NUMBER: _ClassVar[int]
    SEEK_FIELD_NUMBER: _ClassVar[int]
    SKETCH_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    STALL_FIELD_NUMBER: _ClassVar[int]
    describe: Description
    locate: Location
    announce: Announcement
    ladder: LadderBytes
    record: Record
    seek: Sought
    sketch: Sketch
    segments: Segments
    stall: StallVerdict
    def __init__(self, describe: _Optional[_Union[Description, _Mapping]] = ..., locate: _Optional[_Union[Location, _Mapping]] = ..., announce: _Optional[_Union[Announcement, _Mapping]] = ..., ladder: _Optional[_Union[LadderBytes, _Mapping]] = ..., record: _Optional[_Union[Record, _Mapping]] = ..., seek: _Optional[_Union[Sought, _Mapping]] = ..., sketch: _Optional[_Union[Sketch, _Mapping]] = ..., segments: _Optional[_Union[Segments, _Mapping]] = ..., stall: _Optional[_Union[StallVerdict, _Mapping]] = ...) -> None: ...

class DescribeQuery(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Description(_message.Message):
    __slots__ = ("profile", "seed", "block", "projections", "recorded", "without_grain", "signatures", "renditions")
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    BLOCK_FIELD_NUMBER: _ClassVar[int]
    PROJECTIONS_FIELD_NUMBER: _ClassVar[int]
    RECORDED_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_GRAIN_FIELD_NUMBER: _ClassVar[int]
    SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    RENDITIONS_FIELD_NUMBER: _ClassVar[int]
    profile: Profile
    seed: int
    block: int
    projections: int
    recorded: bool
    without_grain: bool
    signatures: bool
    renditions: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, profile: _Optional[_Union[Profile, str]] = ..., seed: _Optional[int] = ..., block: _Optional[int] = ..., projections: _Optional[int] = ..., recorded: _Optional[bool] = ..., without_grain: _Optional[bool] = ..., signatures: _Optional[bool] = ..., renditions: _Optional[_Iterable[str]] = ...) -> None: ...

class LocateQuery(_message.Message):
    __slots__ = ("digest", "pts", "wait_ms", "damaged", "coded_digest", "exact", "not_before")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    PTS_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    DAMAGED_FIELD_NUMBER: _ClassVar[int]
    CODED_DIGEST_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    NOT_BEFORE_FIELD_NUMBER: _ClassVar[int]
    digest: int
    pts: int
    wait_ms: int
    damaged: bool
    coded_digest: int
    exact: bool
    not_before: int
    def __init__(self, digest: _Optional[int] = ..., pts: _Optional[int] = ..., wait_ms: _Optional[int] = ..., damaged: _Optional[bool] = ..., coded_digest: _Optional[int] = ..., exact: _Optional[bool] = ..., not_before: _Optional[int] = ...) -> None: ...

class Location(_message.Message):
    __slots__ = ("frame", "progress", "ambiguous", "end", "age_ms", "sample")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    AMBIGUOUS_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    AGE_MS_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_FIELD_NUMBER: _ClassVar[int]
    frame: int
    progress: Progress
    ambiguous: bool
    end: int
    age_ms: int
    sample: bytes
    def __init__(self, frame: _Optional[int] = ..., progress: _Optional[_Union[Progress, str]] = ..., ambiguous: _Optional[bool] = ..., end: _Optional[int] = ..., age_ms: _Optional[int] = ..., sample: _Optional[bytes] = ...) -> None: ...

class AnnounceQuery(_message.Message):
    __slots__ = ("first", "at_least", "at_most", "wait_ms", "with_lineages", "with_signatures", "with_synopses")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    AT_LEAST_FIELD_NUMBER: _ClassVar[int]
    AT_MOST_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    WITH_LINEAGES_FIELD_NUMBER: _ClassVar[int]
    WITH_SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    WITH_SYNOPSES_FIELD_NUMBER: _ClassVar[int]
    first: int
    at_least: int
    at_most: int
    wait_ms: int
    with_lineages: bool
    with_signatures: bool
    with_synopses: bool
    def __init__(self, first: _Optional[int] = ..., at_least: _Optional[int] = ..., at_most: _Optional[int] = ..., wait_ms: _Optional[int] = ..., with_lineages: _Optional[bool] = ..., with_signatures: _Optional[bool] = ..., with_synopses: _Optional[bool] = ...) -> None: ...

class Announcement(_message.Message):
    __slots__ = ("first", "progress", "width", "height", "duration", "first_pts", "pts_offsets", "digests", "motion", "doubtful", "pause_ms", "condition", "time_ms", "absent", "lineages", "duration_offsets", "signatures", "synopses")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    FIRST_PTS_FIELD_NUMBER: _ClassVar[int]
    PTS_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    DIGESTS_FIELD_NUMBER: _ClassVar[int]
    MOTION_FIELD_NUMBER: _ClassVar[int]
    DOUBTFUL_FIELD_NUMBER: _ClassVar[int]
    PAUSE_MS_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    ABSENT_FIELD_NUMBER: _ClassVar[int]
    LINEAGES_FIELD_NUMBER: _ClassVar[int]
    DURATION_OFFSETS_FIELD_NUMBER: _ClassVar[int]
    SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    SYNOPSES_FIELD_NUMBER: _ClassVar[int]
    first: int
    progress: Progress
    width: int
    height: int
    duration: int
    first_pts: int
    pts_offsets: _containers.RepeatedScalarFieldContainer[int]
    digests: _containers.RepeatedScalarFieldContainer[int]
    motion: bytes
    doubtful: bool
    pause_ms: int
    condition: Condition
    time_ms: int
    absent: bool
    lineages: _containers.RepeatedScalarFieldContainer[int]
    duration_offsets: _containers.RepeatedScalarFieldContainer[int]
    signatures: bytes
    synopses: bytes
    def __init__(self, first: _Optional[int] = ..., progress: _Optional[_Union[Progress, str]] = ..., width: _Optional[int] = ..., height: _Optional[int] = ..., duration: _Optional[int] = ..., first_pts: _Optional[int] = ..., pts_offsets: _Optional[_Iterable[int]] = ..., digests: _Optional[_Iterable[int]] = ..., motion: _Optional[bytes] = ..., doubtful: _Optional[bool] = ..., pause_ms: _Optional[int] = ..., condition: _Optional[_Union[Condition, str]] = ..., time_ms: _Optional[int] = ..., absent: _Optional[bool] = ..., lineages: _Optional[_Iterable[int]] = ..., duration_offsets: _Optional[_Iterable[int]] = ..., signatures: _Optional[bytes] = ..., synopses: _Optional[bytes] = ...) -> None: ...

class SeekQuery(_message.Message):
    __slots__ = ("coarse", "offsets", "near", "wait_ms")
    COARSE_FIELD_NUMBER: _ClassVar[int]
    OFFSETS_FIELD_NUMBER: _ClassVar[int]
    NEAR_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    coarse: bytes
    offsets: _containers.RepeatedScalarFieldContainer[int]
    near: int
    wait_ms: int
    def __init__(self, coarse: _Optional[bytes] = ..., offsets: _Optional[_Iterable[int]] = ..., near: _Optional[int] = ..., wait_ms: _Optional[int] = ...) -> None: ...

class Sought(_message.Message):
    __slots__ = ("frame", "ambiguous", "progress", "width", "height", "duration", "interlaced", "end", "signed_ms", "age_ms")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    AMBIGUOUS_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    WIDTH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    DURATION_FIELD_NUMBER: _ClassVar[int]
    INTERLACED_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    SIGNED_MS_FIELD_NUMBER: _ClassVar[int]
    AGE_MS_FIELD_NUMBER: _ClassVar[int]
    frame: int
    ambiguous: bool
    progress: Progress
    width: int
    height: int
    duration: int
    interlaced: bool
    end: int
    signed_ms: int
    age_ms: int
    def __init__(self, frame: _Optional[int] = ..., ambiguous: _Optional[bool] = ..., progress: _Optional[_Union[Progress, str]] = ..., width: _Optional[int] = ..., height: _Optional[int] = ..., duration: _Optional[int] = ..., interlaced: _Optional[bool] = ..., end: _Optional[int] = ..., signed_ms: _Optional[int] = ..., age_ms: _Optional[int] = ...) -> None: ...

class SketchQuery(_message.Message):
    __slots__ = ("frame",)
    FRAME_FIELD_NUMBER: _ClassVar[int]
    frame: int
    def __init__(self, frame: _Optional[int] = ...) -> None: ...

class Sketch(_message.Message):
    __slots__ = ("cells", "interlaced")
    CELLS_FIELD_NUMBER: _ClassVar[int]
    INTERLACED_FIELD_NUMBER: _ClassVar[int]
    cells: bytes
    interlaced: bool
    def __init__(self, cells: _Optional[bytes] = ..., interlaced: _Optional[bool] = ...) -> None: ...

class RecordQuery(_message.Message):
    __slots__ = ("start", "seconds")
    START_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    start: int
    seconds: int
    def __init__(self, start: _Optional[int] = ..., seconds: _Optional[int] = ...) -> None: ...

class Record(_message.Message):
    __slots__ = ("states", "first")
    STATES_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    states: bytes
    first: int
    def __init__(self, states: _Optional[bytes] = ..., first: _Optional[int] = ...) -> None: ...

class LadderQuery(_message.Message):
    __slots__ = ("frames", "parts", "starts", "lengths")
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    STARTS_FIELD_NUMBER: _ClassVar[int]
    LENGTHS_FIELD_NUMBER: _ClassVar[int]
    frames: _containers.RepeatedScalarFieldContainer[int]
    parts: _containers.RepeatedScalarFieldContainer[int]
    starts: _containers.RepeatedScalarFieldContainer[int]
    lengths: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, frames: _Optional[_Iterable[int]] = ..., parts: _Optional[_Iterable[int]] = ..., starts: _Optional[_Iterable[int]] = ..., lengths: _Optional[_Iterable[int]] = ...) -> None: ...

class LadderBytes(_message.Message):
    __slots__ = ("data", "gone")
    DATA_FIELD_NUMBER: _ClassVar[int]
    GONE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    gone: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, data: _Optional[bytes] = ..., gone: _Optional[_Iterable[int]] = ...) -> None: ...

class SegmentQuery(_message.Message):
    __slots__ = ("number", "digest", "wait_ms")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    number: int
    digest: int
    wait_ms: int
    def __init__(self, number: _Optional[int] = ..., digest: _Optional[int] = ..., wait_ms: _Optional[int] = ...) -> None: ...

class Segments(_message.Message):
    __slots__ = ("segments", "rendition", "progress")
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    RENDITION_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    segments: _containers.RepeatedCompositeFieldContainer[Segment]
    rendition: int
    progress: Progress
    def __init__(self, segments: _Optional[_Iterable[_Union[Segment, _Mapping]]] = ..., rendition: _Optional[int] = ..., progress: _Optional[_Union[Progress, str]] = ...) -> None: ...

class Segment(_message.Message):
    __slots__ = ("number", "frames", "psnr", "vmaf")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    FRAMES_FIELD_NUMBER: _ClassVar[int]
    PSNR_FIELD_NUMBER: _ClassVar[int]
    VMAF_FIELD_NUMBER: _ClassVar[int]
    number: int
    frames: _containers.RepeatedCompositeFieldContainer[Announcement]
    psnr: bytes
    vmaf: float
    def __init__(self, number: _Optional[int] = ..., frames: _Optional[_Iterable[_Union[Announcement, _Mapping]]] = ..., psnr: _Optional[bytes] = ..., vmaf: _Optional[float] = ...) -> None: ...

class StallQuery(_message.Message):
    __slots__ = ("after", "began_ago_ms", "ago_ms")
    AFTER_FIELD_NUMBER: _ClassVar[int]
    BEGAN_AGO_MS_FIELD_NUMBER: _ClassVar[int]
    AGO_MS_FIELD_NUMBER: _ClassVar[int]
    after: int
    began_ago_ms: int
    ago_ms: int
    def __init__(self, after: _Optional[int] = ..., began_ago_ms: _Optional[int] = ..., ago_ms: _Optional[int] = ...) -> None: ...

class StallVerdict(_message.Message):
    __slots__ = ("origin_stalled",)
    ORIGIN_STALLED_FIELD_NUMBER: _ClassVar[int]
    origin_stalled: bool
    def __init__(self, origin_stalled: _Optional[bool] = ...) -> None: ...
