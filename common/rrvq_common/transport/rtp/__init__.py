"""RTP: headers, ordering, senders, and video that it carries directly."""
