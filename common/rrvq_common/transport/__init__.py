"""The transport: from datagrams, RTP and MPEG-TS to the video's own bytes, with its losses."""
