"""Find the clock on which dates were set, after they were converted to UTC or another zone."""

import datetime as dt
import zoneinfo
from contextlib import suppress
from functools import cache, lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Shaped

Stamps = Shaped[np.ndarray, " n"]

HOUR, DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
# Of the zones that fit some dates equally well, these are taken first.
_LIKELIEST = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Australia/Adelaide"),
    *("Pacific/Auckland", "America/Sao_Paulo", "America/Santiago", "America/Halifax"),
)


def wall_clock(index: pd.DatetimeIndex) -> Stamps:
    """The times as a clock in the index's zone shows them."""
    return (index if index.tz is None else index.tz_localize(None)).to_numpy()


def time_of_day(wall: Stamps) -> Stamps:
    return wall - wall.astype("M8[D]")


def localize(wall: Stamps, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Wall-clock times in the zone and resolution of `like`."""
    index = pd.DatetimeIndex(wall).as_unit(like.unit)
    if like.tz is None:
        return index
    first = np.ones(len(index), bool)
    return index.tz_localize(like.tz, ambiguous=first, nonexistent="shift_forward")


def in_zone(index: pd.DatetimeIndex, zone: str | dt.tzinfo | None) -> pd.DatetimeIndex:
    """The same instants in another zone. Dates with no zone stand for UTC."""
    return (index.tz_localize("UTC") if index.tz is None else index).tz_convert(zone)


def is_utc(index: pd.DatetimeIndex) -> bool:
    return index.tz is not None and index.tz.utcoffset(None) == dt.timedelta(0)


def usual_time(index: pd.DatetimeIndex) -> np.timedelta64 | None:
    """The time of day of all the dates, but for any on which the clocks skipped it."""
    wall = wall_clock(index)
    clock = time_of_day(wall)
    usual = np.sort(clock)[(len(clock) - 1) // 2]
    odd = np.flatnonzero(clock != usual)
    if len(odd) and (index.tz is None or len(odd) > 1 + len(clock) // 4):
        return None
    if len(odd) and not localize(wall[odd] - clock[odd] + usual, index).equals(index[odd]):
        return None
    return usual


def at_home(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Increasing dates in a zone whose changes of clock explain their changing time of day."""
    zones = _explaining_zones(index)
    return in_zone(index, zones[0]) if zones else index


def east_of_utc(index: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Dates in UTC as midnights of the next day, if some fixed offset makes them so."""
    usual = usual_time(index) if is_utc(index) else None
    if usual is None or usual < 10 * HOUR or usual % np.timedelta64(15, "m"):
        return None
    return index.tz_convert(dt.timezone(pd.Timedelta(DAY - usual).to_pytimedelta()))


def local_dates(index: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, str | None]:
    """Dates in the zone whose midnights they are, and a notice if the dates leave that in doubt."""
    ordered = index.dropna().unique().sort_values()
    if not len(ordered) or not _is_one_a_day(ordered):
        return index, None
    home = at_home(ordered)
    if home is not ordered and usual_time(home) == np.timedelta64(0, "s"):
        return in_zone(index, home.tz), None
    if (east := east_of_utc(ordered)) is None:
        return index, None
    cure = "Convert them to their own zone with tz_convert, or drop it with tz_localize(None)."
    is_working = east.day_of_week.max() == 4 and ordered.day_of_week.nunique() == 5
    if is_working or east.is_month_start.all() or east.is_month_end.all():
        taken = f"were taken as midnights at {east.tz}, that is as {east[0].date()}"
        return index.tz_convert(east.tz), f"Dates such as {ordered[0]} {taken}. {cure}"
    taken = f"were taken by their day in UTC, though they may be midnights at {east.tz}"
    return index, f"Dates such as {ordered[0]} {taken}. {cure}"


def doubt_about(index: pd.DatetimeIndex, future: pd.DatetimeIndex) -> str | None:
    """A notice if the dates may come from a zone in which `future` would be otherwise."""
    if not len(index) or not len(future) or not _is_one_a_day(index):
        return None
    zones = _explaining_zones(index)
    assumed = f"the clock of {zones[0]}" if zones else "their time of day in UTC"
    if not zones and is_utc(index) and usual_time(index):
        midnight = dt.time()
        first = index[0].to_pydatetime(warn=False)
        zones = tuple(z for z in _LIKELIEST if first.astimezone(_zone(z)).time() == midnight)
        zones = tuple(z for z in zones if usual_time(index.tz_convert(z)) is not None)
    # Other zones that fit are so many, and so little used, that only the likeliest are rivals.
    for zone in (z for z in zones if z in _LIKELIEST or zones[0] not in _LIKELIEST):
        if usual_time(in_zone(index.append(future), zone)) is None:
            return (
                f"The next dates keep to {assumed}. The data also fit {zone}, whose clocks change "
                "on other days; convert them to their own zone with tz_convert."
            )
    return None


def _is_one_a_day(index: pd.DatetimeIndex) -> bool:
    """A change of the clocks can shorten a day by up to two hours."""
    return bool((np.diff(_seconds(index)) >= 22 * HOUR).all())


def _seconds(index: pd.DatetimeIndex) -> np.ndarray:
    """The instants in UTC. Differences of nanoseconds would overflow within three centuries."""
    return (index if index.tz is None else index.tz_convert(None)).to_numpy().astype("M8[s]")


def _explaining_zones(index: pd.DatetimeIndex) -> tuple[str, ...]:
    """The zones in which each day's first row has one time of day, if it has not as it stands."""
    gaps = np.diff(_seconds(index))
    if not len(gaps):
        return ()
    if gaps.min() < 22 * HOUR:
        index = index[1:][gaps > max(gaps.min() + 2 * HOUR, 4 * HOUR)]
    if len(index) < 2 or usual_time(index) is not None:
        return ()
    instants = _seconds(index)
    clocks = np.unique(time_of_day(instants))
    moves = (clocks - clocks[0] + 2 * HOUR) % DAY
    if len(clocks) < 2 or moves.max() > 4 * HOUR or (moves % np.timedelta64(30, "m")).any():
        return ()
    # Two dates an hour out of step are no evidence of a zone, unless they are its midnights.
    return _search(instants.tobytes(), bool(gaps.min() >= 22 * HOUR), len(index) > 4)


@lru_cache(maxsize=64)
def _search(packed: bytes, prefers_midnight: bool, any_time: bool) -> tuple[str, ...]:
    instants = np.frombuffer(packed, "M8[s]")
    index, clock = pd.DatetimeIndex(instants, tz="UTC"), time_of_day(instants)
    if index[0].year < 1900 or index[-1].year > 2200:
        return ()
    # One date for each time of day rules out most zones at little cost.
    rows = [np.flatnonzero(clock == each) for each in np.unique(clock)]
    probes = index[[each[(len(each) - 1) // 2] for each in rows]].to_pydatetime()
    times = {name: {probe.astimezone(_zone(name)).time() for probe in probes} for name in _names()}
    possible = [name for name, seen in times.items() if len(seen) == 1]
    midnights = [name for name in possible if prefers_midnight and times[name] == {dt.time()}]
    others = possible if any_time else []
    for names in (midnights, [name for name in others if name in _LIKELIEST], others):
        if fitting := tuple(name for name in names if _fits(index, name)):
            return fitting
    return ()


def _fits(index: pd.DatetimeIndex, name: str) -> bool:
    # pandas 2 has a list of zones of its own, which may lack the newest.
    with suppress(KeyError):
        return usual_time(index.tz_convert(name)) is not None
    return False


@cache
def _names() -> tuple[str, ...]:
    places = {name for name in zoneinfo.available_timezones() if "/" in name}
    return (*_LIKELIEST, *sorted(places - set(_LIKELIEST)))


@cache
def _zone(name: str) -> zoneinfo.ZoneInfo:
    return zoneinfo.ZoneInfo(name)
