"""The syntax of H.264, HEVC and MPEG-2, as far as it is needed without decoding."""
