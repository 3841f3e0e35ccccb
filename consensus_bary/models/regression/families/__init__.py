"""The likelihoods, one file each."""

from consensus_bary.models.regression.families.bernoulli import Bernoulli
from consensus_bary.models.regression.families.beta import Beta
from consensus_bary.models.regression.families.binomial import Binomial
from consensus_bary.models.regression.families.categorical import Categorical
from consensus_bary.models.regression.families.gamma import Gamma
from consensus_bary.models.regression.families.gaussian import Gaussian
from consensus_bary.models.regression.families.hurdle import Hurdle
from consensus_bary.models.regression.families.lognormal import Lognormal
from consensus_bary.models.regression.families.negbin import NegativeBinomial
from consensus_bary.models.regression.families.ordinal import Ordinal
from consensus_bary.models.regression.families.poisson import Poisson
from consensus_bary.models.regression.families.student import Student
from consensus_bary.models.regression.families.weibull import Weibull
from consensus_bary.models.regression.families.zero_inflated import ZeroInflated

_COUNTS, _AMOUNTS = (Poisson(), NegativeBinomial()), (Lognormal(), Gamma())
_OTHERS = (
    Bernoulli(),
    Gaussian(),
    Binomial(),
    Ordinal(),
    Categorical(),
    Student(),
    *_AMOUNTS,
    Weibull(),
    Beta(),
)
_WITH_ZEROS = *map(ZeroInflated, _COUNTS), *map(Hurdle, (*_COUNTS, *_AMOUNTS))
FAMILIES = {family.name: family for family in (*_COUNTS, *_OTHERS, *_WITH_ZEROS)}
