"""What passes from the stations to the users, wherever the elements are.

A `link` joins two apertures, and `bundles` gather the links between two nodes. `sweeps` adds up every route
through them, and `terms` splits the result by element. `noisy` is the form that a search evaluates.
"""
