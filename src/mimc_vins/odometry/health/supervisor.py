"""Steps a running estimator with the sensors that are healthy, and notices when it is lost."""

import math

from mimc_vins.filter.estimator import Estimator, Start
from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.updates.visual import TOLERANCE
from mimc_vins.odometry.health.cameras import LONE_FAILING, CameraHealth
from mimc_vins.odometry.health.imus import ImuHealth
from mimc_vins.odometry.health.sensor_status import SensorStatus
from mimc_vins.odometry.timing.sequencer import LONGEST_LIVE_DELAY, LONGEST_STEP, Sequencer

# When two IMUs disagree, the filter splits into two hypotheses, each without one of them. The images decide once they
# fit one hypothesis better by this much chi-square, or at the latest after so many seconds.
DECISIVE, LONGEST_SPLIT = 40.0, 3.0
# A few rejected tracks in one step can give that lead by chance, but a fault's lead grows. So for the first seconds,
# several times as much is needed.
EARLY, EARLY_FACTOR = 0.45, 5.0
LONGEST_DISTRUST = 2.5  # s for which every camera that sees may contradict the estimate
LARGEST_VELOCITY_SIGMA, LONGEST_UNSURE = 3.0, 2.0  # m/s, and s for which it may be exceeded with a camera that sees


class Supervisor:
    def __init__(self, estimator: Estimator, sequencer: Sequencer) -> None:
        self.estimator = estimator
        """The hypothesis that is published."""
        self.second: Estimator | None = None
        """The second hypothesis, while it is open which of two IMUs is faulty."""
        self.sensors = SensorStatus()
        self.sequencer = sequencer
        self.imus = ImuHealth(sequencer.imus, self.sensors)
        self.cameras = [CameraHealth(feed.index, feed.name, self.sensors) for feed in sequencer.cameras]
        self.frames: list[Frame] = []
        """What the cameras sent for the last step."""
        self.trusted_frames: list[Frame] = []
        """Those of them that the filter was given."""
        self.frames_before_start: list[Frame] = []
        """What was still waiting when the estimator started, up to that time."""
        self.starts = 0
        self._split_at = self._sure_until = self._trusted_until = 0.0
        self._base = 0
        self._absent_until = [-math.inf] * len(self.cameras)

    @property
    def hypotheses(self) -> list[Estimator]:
        return [self.estimator, *filter(None, [self.second])]

    @property
    def uses_every_sensor(self) -> bool:
        return not self.sensors.out and self.second is None

    @property
    def is_contradicted(self) -> bool:
        """Whether the cameras that see have all begun to contradict the estimate."""
        seeing = [camera for camera in self.cameras if camera.seeing]
        return bool(seeing) and all(camera.failure_score or not camera.is_trusted for camera in seeing)

    def running(self, t: float) -> list[int]:
        return self.imus.running(self.estimator, t, self.sequencer.absent)

    def begin(self, start: Start) -> None:
        """Start `estimator`, which must be new."""
        running = self.running(start.t)
        self.imus.begin(running)
        for camera in self.cameras:
            camera.begin(start.t)
        waiting = [frame for feed in self.sequencer.cameras for frame in feed.frames]
        frames = [frame for own in self._take_frames(start.t, start.t) for frame in own]
        left = {id(frame) for feed in self.sequencer.cameras for frame in feed.frames}
        self.frames_before_start, self.starts = [frame for frame in waiting if id(frame) not in left], self.starts + 1
        self.estimator.start(start, self._in_order(frames), running)
        self.second, self._base = None, start.imu
        self._sure_until = self._trusted_until = start.t

    def step(self, t: float) -> str | None:
        """Advance to the body time t. Returns why the estimate is lost, if it is."""
        running, ending, hypotheses = self.running(t), self.sequencer.is_ending(t), self.hypotheses
        active = list(dict.fromkeys(imu for one in hypotheses for imu in one.active))
        self._note_false_samples(t, running + active)
        imus = (
            [imu for imu in active if imu in running]
            if ending
            else self.imus.survivors(hypotheses[0], active, running, t)
        )
        if self.second and not all(set(one.active) & set(imus) for one in hypotheses):
            self._adopt(next((one for one in hypotheses if set(one.active) & set(imus)), self.estimator))
        if not imus:
            return "No IMU is running."

        frames, self.frames = [], []
        for camera, own in zip(self.cameras, self._take_frames(self.estimator.state.times[0], t), strict=True):
            frames += camera.screen(self.estimator, own, t, ending)
            self.frames += own
        frames = self.trusted_frames = self._in_order(frames)
        if self.second:
            self._step_both(t, frames, *([imu for imu in one.active if imu in imus] for one in hypotheses))
        else:
            self._step_one(t, frames, imus, running)
        if self.second is None:
            self._note_base()
        return self._judge(t) if self.estimator.sound else "Its covariance broke."

    def _note_false_samples(self, t: float, working: list[int]) -> None:
        """An IMU that is out of use and sends only false samples is faulty, though none of them reaches the filter."""
        arrived = t - LONGEST_LIVE_DELAY - LONGEST_STEP  # No step waits for such an IMU's newer samples.
        for imu, feed in enumerate(self.sequencer.imus):
            if imu not in working and (cause := feed.only_false_samples(arrived - feed.offset_ns * 1e-9)):
                self.sensors.take_out(feed.name, "faulty", f"Its samples {cause}.")

    def _step_one(self, t: float, frames: list[Frame], imus: list[int], running: list[int]) -> None:
        suspects = self.imus.suspects(self.estimator, imus, t)
        if len(suspects) == 2:
            self.second, self._split_at = self.estimator.fork(), t
            self._step_both(t, frames, *([imu for imu in imus if imu != suspect] for suspect in reversed(suspects)))
        elif suspects:
            self.imus.isolate(suspects[0], t, "It disagrees with the other IMUs.")
            self.estimator.step(t, frames, [imu for imu in imus if imu != suspects[0]])
        else:
            none_left = imus == self.estimator.active
            self.estimator.step(
                t, frames, imus + (self.imus.returning(self.estimator, running, t) if none_left else [])
            )

    def _step_both(self, t: float, frames: list[Frame], imus: list[int], second_imus: list[int]) -> None:
        assert self.second is not None
        self.estimator.step(t, frames, imus, may_jump=False)
        self.second.step(t, frames, second_imus, may_jump=False)
        if self.second.excess_chi2 < self.estimator.excess_chi2:
            self.estimator, self.second = self.second, self.estimator
        # A fault that was found late has spoiled both windows. Which of them fails less then says nothing.
        visual, cameras = self.estimator.visual, range(len(self.cameras))
        fits = sum(map(visual.accepted, cameras)) > 2 * sum(map(visual.rejected, cameras))
        needed = DECISIVE * (EARLY_FACTOR if t - self._split_at < EARLY else 1.0)
        is_decided = fits and self.second.excess_chi2 - self.estimator.excess_chi2 > needed
        if is_decided or t - self._split_at > LONGEST_SPLIT:
            for imu in set(self.second.active).difference(self.estimator.active):
                self.imus.isolate(imu, t, "It disagrees with another IMU, and the cameras side with that one.")
            self._adopt(self.estimator)

    def _adopt(self, estimator: Estimator) -> None:
        self.estimator, self.second = estimator, None

    def _note_base(self) -> None:
        if (base := self.estimator.base) != self._base:
            names = [feed.name for feed in self.sequencer.imus]
            self.sensors.report(names[base], "base_changed", f"It takes over from {names[self._base]}.")
            self._base = base

    def _judge(self, t: float) -> str | None:
        """Isolate the cameras that contradict the rest. If all do, it is the estimate that is wrong."""
        for camera in self.cameras:
            camera.weigh(self.estimator, t)
        seeing = [camera for camera in self.cameras if camera.seeing]
        if not seeing or self.estimator.velocity_sigma() < LARGEST_VELOCITY_SIGMA:
            self._sure_until = t
        if t - self._sure_until > LONGEST_UNSURE:
            return "The cameras cannot make its velocity certain again."
        if self.second:
            return None
        if all(camera.is_trusted and camera.failing_since == math.inf for camera in self.cameras):  # as usual
            self._trusted_until = t
            return None
        trusted = [camera for camera in seeing if camera.is_trusted]
        if len(trusted) > 1 and all(camera.is_failing(t, LONE_FAILING + LONGEST_DISTRUST) for camera in trusted):
            return "Every camera contradicts it."
        agreeing = [camera for camera in trusted if not camera.is_failing(t)]
        for camera in self.cameras:
            # Shared tracks fail in both of their cameras, so one that fails nearly as much does not agree.
            another_agrees = any(
                one is not camera and not (0.0 < camera.failure_score < 2.0 * one.failure_score) for one in agreeing
            )
            another_fails = any(one is not camera and one.is_failing(t) for one in trusted)
            for cleared in camera.judge(self.estimator, t, another_agrees, another_fails):
                self.cameras[cleared].clear()
        if not seeing or any(camera.is_trusted for camera in seeing):
            self._trusted_until = t
        return "No camera agrees with it." if t - self._trusted_until > LONGEST_DISTRUST else None

    def _take_frames(self, begin: float, end: float) -> list[list[Frame]]:
        """Each camera's waiting frames between two body times. Newer ones wait for the next clone."""
        taken: list[list[Frame]] = []
        for shift, feed in zip(self.estimator.state.camera_shifts, self.sequencer.cameras, strict=True):
            taken.append([])
            if feed.name in self.sequencer.absent:  # Which of its frames have arrived depends on the delivery.
                self._absent_until[feed.index] = end + TOLERANCE
            oldest = max(begin - TOLERANCE, self._absent_until[feed.index])
            while feed.frames and feed.frames[0].stamp + shift <= end + TOLERANCE:
                frame = feed.frames.popleft()
                if frame.stamp + shift > oldest:
                    taken[-1].append(frame)
        return taken

    def _in_order(self, frames: list[Frame]) -> list[Frame]:
        if len(self.cameras) == 1:
            return frames
        return sorted(frames, key=lambda frame: self.estimator.state.middle_row_time(frame.camera, frame.stamp))
