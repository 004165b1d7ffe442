"""A fit's estimates in the matrix forms of the literature."""

from __future__ import annotations

from pacm.estimators.options import choose
from pacm.results.forms.form import Form
from pacm.results.forms.generic import BentlerWeeksForm, CosanForm, RamForm, SepathForm
from pacm.results.forms.lisrel import LisrelForm
from pacm.results.forms.system import path_system
from pacm.results.state import State

__all__ = ["Form", "in_form"]

_FORMS: dict[str, type[Form]] = {
    form.name: form for form in (LisrelForm, RamForm, CosanForm, BentlerWeeksForm, SepathForm)
}


def in_form(state: State, form: str, group_index: int) -> Form:
    """One group's estimates as the matrices of `form`."""
    name = choose("form", form.replace("_", "-") if isinstance(form, str) else form, _FORMS)
    return _FORMS[name](path_system(state, group_index))
