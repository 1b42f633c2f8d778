"""Problems, and a journal read by the package or by the standard library alone."""

import csv

import numpy as np
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real

from pymoo_vmm.journal.layout import Schema
from pymoo_vmm.journal.table import Table
from pymoo_vmm.trials.space import Space


def box(n_var=2, **kwargs):
    return Problem(n_var=n_var, n_obj=2, xl=0.0, xu=2000.0, **kwargs)


def mixed(options=("Äther", "=water", "oil, light")):
    kinds = {"heat °C": Real(bounds=(0, 2000)), "solvent": Choice(options=list(options))}
    return Problem(vars=kinds | {"n": Integer(bounds=(1, 9)), "stir": Binary()}, n_obj=2)


def table(journal, problem):
    return Table(Schema(journal, problem, Space.of(problem)))


def read(journal, problem):
    return table(journal, problem).read()[0]


def add(journal, problem, trials, extras=None):
    opened = table(journal, problem)
    opened.sheet.replace(opened.format(trials, extras or {}, "p0123abcd"))


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def columns(path, *names):
    return np.array([[float(row[name]) for name in names] for row in rows(path)])
