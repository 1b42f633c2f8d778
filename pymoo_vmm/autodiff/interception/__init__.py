"""Bring the operations of the user's code to the rules, without changing anything of theirs.

NumPy lets other array types take over `np.sum(x)`, which `arrays` does. It does not offer them
`np.array(x)` or an assignment into `np.zeros(n)`, and `math` and `float` offer nothing. So a
function runs as a temporary copy with the same code, whose global names give stand-ins for those.
Code that no proxy reaches runs as it is. Only `interpreter` depends on the version of Python.
"""
