import numpy as np

from rg_gym.analysis.steady.admissible import Grid
from rg_gym.certificate.tightening import Basis, Scope, Term, Tightening

BY_NODE = np.array([1.0, 3.0])[:, None, None]
TIGHTENING = Tightening(Grid(np.zeros(1), np.ones(1), 2), steps=2, n_constraints=1).plus(
    Term("everywhere", BY_NODE, Basis.PROVEN),
    Term("with no push", np.array([[0.0], [10.0]]), Basis.MEASURED, Scope.UNPUSHED),
    Term("with a push", np.array([100.0]), Basis.TUNED, Scope.PUSHED),
    Term("nothing", np.zeros(1), Basis.TUNED),
)


def test_each_case_keeps_the_sum_of_its_terms():
    needed = TIGHTENING.of(np.array([[0.1], [0.9]]), np.array([False, True]))
    assert needed[..., 0].tolist() == [[[1, 11], [103, 103]], [[3, 13], [103, 103]]]


def test_the_terms_of_a_case_add_up_to_what_it_needs():
    for is_pushed in (False, True):
        terms = TIGHTENING.terms_of(np.array([0.1]), is_pushed)
        assert len(terms) == 2
        assert (sum(term.table for term in terms) == TIGHTENING.of(np.array([[0.1]]), np.array([is_pushed]))).all()


def test_a_floor_only_adds_what_is_lacking():
    raised = TIGHTENING.at_least(Term("floor", np.array([12.0]), Basis.TUNED))
    assert raised.table[..., 0].tolist() == [[12, 12], [12, 13]]
    assert raised.terms[-1].table[..., 0].tolist() == [[11, 1], [9, 0]]
