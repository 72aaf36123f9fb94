"""The outlook that suits a model."""

from rmab_agents.analysis.chains import FittedChains
from rmab_agents.analysis.fitted import Fitted
from rmab_agents.analysis.outlooks.base import Outlook
from rmab_agents.analysis.outlooks.chains import ChainOutlook
from rmab_agents.analysis.outlooks.stocks import StockOutlook
from rmab_agents.analysis.stocks import FittedStocks


def outlook_of(model: Fitted, period: int) -> Outlook:
    if isinstance(model, FittedStocks):
        return StockOutlook(model, period)
    assert isinstance(model, FittedChains)
    return ChainOutlook(model, period)
