"""Packet captures as sources: pcap and pcapng."""
