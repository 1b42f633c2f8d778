"""The region of interest, against closed forms."""

from dataclasses import replace

import numpy as np

from pymoo_vmm.front.archive import Archive
from pymoo_vmm.front.preference import Preference
from tests.front.test_archive import offered, problem


def test_the_archive_wants_the_points_within_the_width_of_each_best_compromise():
    own, t = problem(2), np.linspace(0, 1, 101)
    # On the line f₁ + f₂ / 1000 = 1, these wishes lead to f₁ = 0.3 and f₁ = 0.8.
    preference = Preference(np.array([[0.1, 500.0], [0.9, 300.0]]), 0.025)
    archive = replace(Archive.empty(own), preference=preference)
    archive = offered(archive, np.column_stack([t, 1000 * (1 - t)]), own)
    expected = np.add.outer([0.3, 0.8], np.linspace(-0.02, 0.02, 5)).ravel()
    np.testing.assert_allclose(np.sort(archive.F[:, 0]), expected)
    np.testing.assert_allclose(archive.excess(np.array([[0.3, 0.0], [0.425, 575.0]])), [0, 0.1])
