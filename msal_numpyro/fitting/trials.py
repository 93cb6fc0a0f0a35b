"""The three stages of a candidate in a selection: screened, sampled, and extended."""

from msal_numpyro.fitting.candidate import Candidate, candidate_for
from msal_numpyro.fitting.dataset import Dataset
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.run_length import DIRECTIONS_GAIN, make_plan
from msal_numpyro.fitting.sampling import Chains, ConvergenceRule, lengthened
from msal_numpyro.fitting.search import Mode, Search
from msal_numpyro.fitting.selection_table import Entry, Key
from msal_numpyro.fitting.starting import Started, sampled_fit, search_for, start
from msal_numpyro.fitting.summary import summarise
from msal_numpyro.runtime.session import Session

# Screening gives each candidate two chains of this many draws.
_SCREENING_DRAWS = 80
# Extending hardly changes a score, so a candidate more than this far behind cannot win, and its
# chains are dropped to free their memory.
_LOSING_MARGIN = 10.0


class Trials:
    """Takes candidates a stage further, and keeps what each needs for its next one."""

    def __init__(self, data: Dataset, options: Options, criterion: str, session: Session) -> None:
        self._data = data
        self._options = options
        self._criterion = criterion
        self._session = session
        self._screened: dict[Key, tuple[Candidate, Search, Mode]] = {}
        self._paused: dict[Key, tuple[Candidate, Started, Entry]] = {}

    def screened(self, key: Key) -> Entry:
        """Make a short run from a few starts, some of them grown from the last smaller fit."""
        candidate = candidate_for(self._data, self._options, *key)
        self._session.progress.stage(f"G = {candidate.n_components}, screening")
        make_plan(candidate)  # This refuses a fit that the memory could not hold.
        smaller = [mode for (_, variant), (*_, mode) in self._screened.items() if variant == key[1]]
        search = search_for(candidate, self._session)
        mode = search.screen(smaller[-1] if smaller else None)
        self._screened[key] = candidate, search, mode
        chains = lengthened(search.driver, Chains([mode.chain] * 2, 0, 1), _SCREENING_DRAWS)
        draws, diagnostics, _ = ConvergenceRule(candidate).check(chains)
        fit = summarise(candidate, draws, diagnostics)
        return Entry.of(candidate, fit, self._criterion)._replace(is_screened=True)

    def sampled(self, key: Key) -> Entry:
        """Search, warm up and make the first draws, which are enough to compare candidates."""
        candidate, search, mode = self._screened.pop(key, (None, None, None))
        candidate = candidate or candidate_for(self._data, self._options, *key)
        plan = make_plan(candidate)
        started = start(candidate, plan, search or search_for(candidate, self._session), mode)
        fit, started = sampled_fit(candidate, started, plan._replace(budget=0))
        entry = Entry.of(candidate, fit, self._criterion)
        if plan.extension(fit.diagnostics, DIRECTIONS_GAIN):
            self._paused[key] = candidate, started, entry
        if entry.may_be_chosen:
            lowest = entry.score - _LOSING_MARGIN
            self._paused = {k: one for k, one in self._paused.items() if one[2].score >= lowest}
        return entry

    def is_paused(self, key: Key) -> bool:
        """Return whether a candidate has chains that are worth extending."""
        return key in self._paused

    def extended(self, key: Key) -> Entry:
        """Go on with a paused candidate's chains."""
        candidate, started, _ = self._paused.pop(key)
        self._session.progress.stage(f"G = {candidate.n_components}, sampling")
        fit, _ = sampled_fit(candidate, started, make_plan(candidate))
        return Entry.of(candidate, fit, self._criterion)
