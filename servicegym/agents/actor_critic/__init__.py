"""An average-reward actor-critic with two small networks, in NumPy.

A finite system is sampled in compiled code, and its samples are merged by state. Any other env is
stepped, and learnt from along its paths.
"""
