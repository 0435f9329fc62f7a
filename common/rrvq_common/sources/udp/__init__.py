"""UDP sockets as sources: unicast and multicast, with or without RTP."""
