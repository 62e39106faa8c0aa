"""The `simulator` node: a plant that plays the launch file's events and obeys the sink."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from gridreflex import InputError, Node, NodeSettings
from gridreflex.simulation.balancing import FrequencyResponse, SlackBus
from gridreflex.simulation.events import Event, ScriptedEvent, check_playable
from gridreflex.simulation.plant import Plant
from gridreflex.simulation.steady_state import SteadyStatePlant
from gridreflex.simulation.thermal_plant import ThermalPlant
from gridreflex.simulation.tripping import TripModel, draw_endurance
from gridreflex_msgs import Action, Actuation, Disturbances, PlantEvent, Ratings, SetPoint, topics

if TYPE_CHECKING:
    from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant

_WAIT_FOR_SINK_S = 0.5


class Simulator(Node):
    """Publishes the true state of a simulated grid."""

    plays_events = True
    sees_truth = True

    class Settings(NodeSettings):
        mode: Literal["steady_state", "electromechanical"] = "steady_state"
        step_s: float = Field(0.01, ge=0.0005, le=0.02)
        balancing: Literal["frequency", "slack"] = "frequency"
        inertia_s: float = Field(5.0, gt=0)
        inertia_mw_s_per_hz: float | None = Field(None, gt=0)
        governor_mw_per_hz: float | None = Field(None, ge=0)
        damping_mw_per_hz: float | None = Field(None, ge=0)
        agc_mw_per_hz_s: float | None = Field(None, ge=0)
        agc_period_s: float = Field(3.0, ge=0.01)
        voltage_ramp_pu_per_s: float = Field(0.0003, gt=0)
        enforce_q_limits: bool = True
        solve_period_s: float = Field(0.1, ge=0, le=1)
        line_trips: bool = True
        trip_scale_c: float = Field(TripModel.trip_scale_c, ge=0.1)
        overcurrent_pct: float = Field(TripModel.overcurrent_pct, gt=100)

    def start(self) -> None:
        self._agenda: list[tuple[float, Event | Action]] = []
        self._dynamic: ElectromechanicalPlant | None = None
        machines = self.machines if self.settings.mode == "electromechanical" else None
        for where, scripted in self.events(ScriptedEvent):
            try:
                for event in scripted.resolve(self.network):
                    check_playable(event, machines)
                    self._agenda.append((scripted.at_s, event))
            except InputError as error:
                raise InputError(f"{where}: {error}") from error
        self._agenda.sort(key=lambda entry: entry[0])
        self._carried_out: set[SetPoint] = set()
        self._rating_mva = self.network.branches.rating_mva
        self._resuming = self.generation > 1
        self._first_tick_s: float | None = None
        self._states = self.publisher(topics.PLANT)
        self._machine_states = self.publisher(topics.PLANT_MACHINES) if machines else None
        self._story = self.publisher(topics.PLANT_EVENTS)
        self._ratings = self.publisher(topics.RATINGS)
        self._actuation = self.subscribe(topics.ACTUATION, self._on_actuation, optional=True)
        self._trips_asked: dict[str, int] = {}  # how many, by sender
        self.subscribe(topics.DISTURBANCES, self._on_disturbances, optional=True)
        self.timer(1 / self.frames_per_s, self._tick)
        self._start_thermal()

    def _start_thermal(self) -> None:
        self._thermal: ThermalPlant | None = None
        self._resources = self.resources if self.resource_keys else None
        if self._resources and self.settings.mode == "electromechanical":
            key = min(self.resource_keys)
            raise InputError(f'grid.{key} needs mode = "steady_state"; remove one of them')
        if self._resources:
            self._thermal_states = self.publisher(topics.PLANT_THERMAL)
            self.timer(1.0, self._publish_thermal)

    def _publish_thermal(self) -> None:
        if self._thermal and not self._resuming:
            self._thermal_states.publish(self._thermal.thermal_state())

    def open(self) -> None:
        dynamic = self.settings.mode == "electromechanical"
        self.plant: Plant = self._electromechanical() if dynamic else self._steady_state()

    def _electromechanical(self) -> Plant:
        from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant

        self._dynamic = ElectromechanicalPlant(
            self.network,
            self.machines,
            step_s=self.settings.step_s,
            voltage_ramp_pu_per_s=self.settings.voltage_ramp_pu_per_s,
            enforce_q_limits=self.settings.enforce_q_limits,
        )
        return self._dynamic

    def _steady_state(self) -> Plant:
        settings = self.settings
        response = FrequencyResponse(
            inertia_s=settings.inertia_s,
            inertia_mw_s_per_hz=settings.inertia_mw_s_per_hz,
            governor_mw_per_hz=settings.governor_mw_per_hz,
            damping_mw_per_hz=settings.damping_mw_per_hz,
            agc_mw_per_hz_s=settings.agc_mw_per_hz_s,
        )
        balancing = SlackBus(settings.agc_period_s) if settings.balancing == "slack" else response
        options: dict[str, Any] = settings.model_dump(
            include={"voltage_ramp_pu_per_s", "enforce_q_limits", "solve_period_s"}
        )
        if self._resources is None:
            return SteadyStatePlant(self.network, balancing, **options)
        if settings.line_trips and "conductors" in self.resource_keys:
            options["endurance"] = draw_endurance(self.rng, len(self.network.branches))
            options["trips"] = TripModel(settings.trip_scale_c, settings.overcurrent_pct)
        self._thermal = ThermalPlant(self.network, self._resources, balancing, **options)
        return self._thermal

    def _on_actuation(self, actuation: Actuation) -> None:
        new = [point for point in actuation.set_points if point not in self._carried_out]
        self._carried_out = set(actuation.set_points)
        self._agenda += [(self.now_s, point.action) for point in new]
        self._agenda.sort(key=lambda entry: entry[0])

    def _on_disturbances(self, asked: Disturbances) -> None:
        done = self._trips_asked.get(self.header.instance, 0)
        self._trips_asked[self.header.instance] = len(asked.trips)
        for name in asked.trips[done:]:
            try:
                events = ScriptedEvent(at_s=self.now_s, trip=name).resolve(self.network)
            except InputError as error:
                self.alarm("action_ignored", str(error))
            else:
                self._agenda += [(self.now_s, event) for event in events]
        self._agenda.sort(key=lambda entry: entry[0])

    def _tick(self) -> None:
        if self._resuming and self._awaits_sink():
            return
        happened = self._resume() if self._resuming else self._advance()
        for event in happened:
            self._story.publish(event)
        rating_mva = self.plant.network.branches.rating_mva
        if rating_mva is not self._rating_mva and (rating_mva != self._rating_mva).any():
            self._ratings.publish(Ratings(time_s=self.now_s, rating_mva=rating_mva))
        self._rating_mva = rating_mva
        self._states.publish(replace(self.plant.state(), time_s=self.now_s))
        if self._dynamic and self._machine_states:
            self._machine_states.publish(replace(self._dynamic.machine_state(), time_s=self.now_s))
        for event in happened:
            if event.kind == "collapse":
                self.finish(event.text)

    def _advance(self) -> list[PlantEvent]:
        happened = []
        for at_s, item in self._take_due(self.now_s):
            if at_s > self.plant.time_s:  # what happens together is solved together
                happened += self.plant.advance(at_s)
            happened += self._apply(item)
        return happened + self.plant.advance(self.now_s)

    def _awaits_sink(self) -> bool:
        """After a restart, past events make no sense without the actions that answered them."""
        if self._first_tick_s is None:
            self._first_tick_s = self.now_s
        waited_s = self.now_s - self._first_tick_s
        return self._actuation.latest is None and waited_s < self.real_s(_WAIT_FOR_SINK_S)

    def _resume(self) -> list[PlantEvent]:
        """Rebuild the plant that an earlier process ran. Its story has been told."""
        self._resuming = False
        first_tick_s = self._first_tick_s or 0.0
        untold = []
        for at_s, item in self._take_due(self.now_s):
            happened = self._apply(item)
            if at_s > first_tick_s and not isinstance(item, Action):
                untold += [replace(event, time_s=at_s) for event in happened]
        return untold + [e for e in self.plant.resume(self.now_s) if e.kind == "collapse"]

    def _take_due(self, time_s: float) -> list[tuple[float, Event | Action]]:
        count = 0
        while count < len(self._agenda) and self._agenda[count][0] <= time_s + 1e-9:
            count += 1
        due = [(min(at_s, time_s), item) for at_s, item in self._agenda[:count]]
        del self._agenda[:count]
        return due

    def _apply(self, item: Event | Action) -> list[PlantEvent]:
        if not isinstance(item, Action):
            return self.plant.apply_event(item)
        try:
            return self.plant.apply_action(item)
        except InputError as error:
            self.alarm("action_ignored", str(error))
            return []
