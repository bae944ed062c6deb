"""How every stage declares its parameters, reads a frame and is saved.

Imports the engine and kernels, and no other topic of `ml`.
"""
