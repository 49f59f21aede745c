"""From a plant's traffic to a first draft of its rules. Nothing here is trusted.

capture  the Modbus exchanges in a pcap or pcapng file
survey   what they have shown, in a space that does not grow with their number
watch    keeps a watching guard's survey on the disk
draft    a map and a protocol that let all of that pass
trial    tries any map and protocol on a capture
"""
