"""Runs the shipped CUDA kernels and their launch code without a GPU.

device.h and simulator.cpp give the kernels CUDA's semantics on the host, standin.py imitates CuPy
on top of them, nvrtc.py compiles for real cards, and fixtures.py offers all this to tests.
"""
