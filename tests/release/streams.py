"""The stream that both versions measure."""

from support.measuring import damaged
from support.streams import small_stream


def sent_and_received(folder):
    """The paths of a stream as it was sent, and as it was received."""
    sent = small_stream("h264")
    return sent, damaged(sent, folder, percent=3)
