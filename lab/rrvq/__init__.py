"""rrvq's public Python API, as docs/reference/api.md describes it.

Importing it is cheap: NumPy, FFmpeg, gRPC and SQLAlchemy are loaded by the call that needs them.
"""

from rrvq._comparison import Comparison, compare
from rrvq._report import Group, Incident, Report, Row, Target, report
from rrvq_common.errors import RrvqError

__all__ = [
    "Comparison",
    "Group",
    "Incident",
    "Report",
    "Row",
    "RrvqError",
    "Target",
    "compare",
    "report",
]
