"""Draws, and what their columns mean."""

from consensus_bary.core.draws.column_map import Bounds, ColumnMap, Rule, Term, monomials
from consensus_bary.core.draws.draws import Draws, Effects
from consensus_bary.core.draws.layout import Axis, Label, Layout, Variable
from consensus_bary.core.draws.sampler_columns import STAT_NAMES, is_sampler_column, sampler_stats
