import numpy as np
import pytensor
import pytensor.tensor as pt

from shelfwise.inference.modes import NUMPY


def test_the_numpy_mode_equals_pytensors_own():
    x, n = pt.dmatrix(), pt.bvector()
    total = pt.add(pt.softplus(x), n, 2) * pt.where(n > 1, pt.gammaln(n + 0.5), pt.sigmoid(x)) / pt.sqrt(x**2 + n)
    outputs, values = [total, pt.grad(total.sum(), x)], (np.array([[-800, 0.3, 900], [1, -2, 3]]), np.int8([1, 2, 3]))
    ours, plain = (pytensor.function([x, n], outputs, mode=mode) for mode in (NUMPY, "FAST_COMPILE"))
    assert any("InNumPy" in str(node.op) for node in ours.maker.fgraph.apply_nodes)
    np.testing.assert_allclose(ours(*values), plain(*values), rtol=1e-12)
