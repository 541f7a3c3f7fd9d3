"""The contact centre's least expected cost: exact where it is small, and else a proven floor.

`chain` and `optimum` solve a small centre. `floors` takes the highest of three floors: that chain
with shorter queues, `priced` servers, and `hindsight` of the arrivals. All values here are costs.
"""
