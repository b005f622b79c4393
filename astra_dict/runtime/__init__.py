"""Threads, compiled kernels, memory and files: what every layer needs from the machine."""
