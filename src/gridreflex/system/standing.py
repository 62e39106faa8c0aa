"""Which conditions stand, from the word of detectors that may come in pairs and be restarted."""

from gridreflex_msgs import Detection, Findings

_TWIN_LAG_S = 1.0  # by which one detector of a pair may confirm a violation after the other


class Standing:
    def __init__(self) -> None:
        self._since_s: dict[tuple[str, str], float] = {}

    def news(self, message: Detection | Findings) -> list[Detection]:
        """Each beginning and each end, once.

        A restarted detector cannot announce the end of a violation that it never saw. Its
        findings show that end.
        """
        heard = [message] if isinstance(message, Detection) else self._missing_from(message)
        return [found for found in heard if self._changes(found)]

    def _missing_from(self, findings: Findings) -> list[Detection]:
        if not findings.valid:
            return []
        listed = {(found.kind, found.element) for found in findings.violations}
        return [
            Detection(time_s=findings.time_s, kind=kind, element=element, active=False)
            for (kind, element), since_s in self._since_s.items()
            if (kind, element) not in listed
            and not kind.endswith("outage")
            and findings.time_s - since_s > _TWIN_LAG_S
        ]

    def _changes(self, found: Detection) -> bool:
        key = found.kind, found.element
        if found.active == (key in self._since_s):
            return False
        if found.active:
            self._since_s[key] = found.time_s
        else:
            del self._since_s[key]
        return True
