"""Measures the tracker beside OpenCV's KLT on a recording with ground truth. docs/tracker.md explains the figures."""

import argparse
import time
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation, Slerp
from threadpoolctl import threadpool_limits

from mimc_vins.formats.recordings.opening import open_recording
from mimc_vins.formats.rigs.loading import load_rig
from mimc_vins.measurements import Tracks
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking.tracker import Tracker

LONG_S = 1.0


class OpenCvTracker:
    """The usual recipe: equalisation, FAST, gyro-seeded pyramidal KLT, and RANSAC on the fundamental matrix."""

    def __init__(self, camera, settings):
        self.camera, self.most = camera, settings.features
        self.spacing_px = round(0.5 * np.sqrt(camera.width * camera.height / self.most))
        self.ids, self.uv, self.next_id, self.before = np.empty(0, np.int64), np.empty((0, 2), np.float32), 0, None

    def track(self, t_ns, pixels, R_now_before):
        image = cv2.equalizeHist(pixels)
        if len(self.ids):
            self.follow(image, R_now_before)
        if len(self.ids) < 0.95 * self.most:
            self.refill(image)
        self.before = image
        return Tracks(self.camera.name, t_ns, self.ids, self.uv)

    def follow(self, image, R_now_before):
        lens = self.camera.lens
        before = lens.unproject(self.uv)
        guess = self.uv.copy() if R_now_before is None else np.float32(lens.project(before @ R_now_before.T))
        uv, found, _ = cv2.calcOpticalFlowPyrLK(
            self.before, image, self.uv, guess, winSize=(15, 15), maxLevel=4, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
        )
        now = lens.unproject(uv)
        kept = (found[:, 0] == 1) & (now[:, 2] > 0) & (uv > 8).all(1) & (uv + 8 < image.shape[::-1]).all(1)
        if kept.sum() >= 15:
            flat = [bearings[kept, :2] / bearings[kept, 2:] * lens.intrinsics[0] for bearings in (before, now)]
            fundamental, inliers = cv2.findFundamentalMat(*flat, cv2.FM_RANSAC, 1.0, 0.999)
            kept[kept] = True if fundamental is None else inliers[:, 0] == 1
        self.ids, self.uv = self.ids[kept], uv[kept]

    def refill(self, image):
        free, fresh = np.full(image.shape, 255, np.uint8), []
        for u, v in self.uv.astype(int).tolist():
            cv2.circle(free, (u, v), self.spacing_px, 0, -1)
        for corner in sorted(cv2.FastFeatureDetector_create(20).detect(image, free), key=lambda c: -c.response):
            u, v = map(int, corner.pt)
            if len(fresh) + len(self.ids) == self.most:
                break
            if free[v, u]:
                fresh.append((u, v))
                cv2.circle(free, (u, v), self.spacing_px, 0, -1)
        self.ids = np.concatenate([self.ids, self.next_id + np.arange(len(fresh))])
        self.uv = np.concatenate([self.uv, np.float32(fresh).reshape(-1, 2)])
        self.next_id += len(fresh)


class Footage(NamedTuple):
    t_ns: np.ndarray
    images: list
    rotations: list
    R_world_cam: np.ndarray
    p_world_cam: np.ndarray


def load(recording, rig, camera, every):
    """The images that have a true pose, and the raw gyro's rotation from each one's predecessor."""
    truth, offset_ns = recording.truth(), round(camera.time_offset_s * 1e9)
    if truth is None:
        raise SystemExit(f"{recording.path} has no ground truth.")
    images = [m for m in recording.measurements([camera.name]) if truth.t_ns[0] < m.t_ns + offset_ns < truth.t_ns[-1]]
    t_ns = np.array([image.t_ns for image in images[::every]])
    t_s, truth_s = (t_ns + offset_ns - truth.t_ns[0]) * 1e-9, (truth.t_ns - truth.t_ns[0]) * 1e-9
    R_world_cam = Slerp(truth_s, Rotation.from_quat(truth.q_xyzw))(t_s).as_matrix() @ camera.T_cam_body[:3, :3].T
    p_world_cam = interpolate(t_s, truth_s, truth.p_world_imu) - R_world_cam @ camera.T_cam_body[:3, 3]

    batches = list(recording.measurements([rig.imus[0].name]))
    imu_s = (np.concatenate([batch.t_ns for batch in batches]) - truth.t_ns[0]) * 1e-9
    gyro = np.concatenate([batch.gyro for batch in batches]) @ rig.imus[0].T_imu_body[:3, :3]
    angles = np.cumsum(gyro * np.diff(imu_s, prepend=imu_s[0])[:, None], axis=0) @ camera.T_cam_body[:3, :3].T
    rotations = Rotation.from_rotvec(-np.diff(interpolate(t_s, imu_s, angles), axis=0)).as_matrix()
    return Footage(t_ns, [image.pixels for image in images[::every]], [None, *rotations], R_world_cam, p_world_cam)


def interpolate(t, known_t, values):
    return np.column_stack([np.interp(t, known_t, column) for column in values.T])


def run(trackers, footage, gyro):
    """Each tracker's tracks and CPU milliseconds. They take turns, so that both meet the same load."""
    results = [([], []) for _ in trackers]
    for t_ns, image, rotation in zip(footage.t_ns, footage.images, footage.rotations, strict=True):
        pixels = image()
        for tracker, (tracks, ms) in zip(trackers, results, strict=True):
            began = time.thread_time()
            tracks.append(tracker.track(t_ns, pixels, rotation if gyro else None))
            ms.append(1e3 * (time.thread_time() - began))
    return results


def sums(groups, values, count):
    columns = values.reshape(len(values), -1).T
    return np.column_stack([np.bincount(groups, c, count) for c in columns]).reshape(count, *values.shape[1:])


def triangulate(points, rays, origins):
    """For each observation, the vector to its point and the inverse depth that scales it, which may be zero."""
    baselines = origins - origins[np.unique(points, return_index=True)[1]][points]
    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    rows = np.concatenate([across, -across @ baselines[:, :, None]], axis=2)
    normal, weights = rows.transpose(0, 2, 1) @ rows, np.ones(len(rays))
    for _ in range(2):
        total = sums(points, normal * weights[:, None, None], points.max() + 1)
        total[:, 3, 3] += 1e-6 * np.bincount(
            points
        )  # Without parallax, the point would otherwise fall into the camera.
        homogeneous = np.linalg.eigh(total)[1][points, :, 0]
        homogeneous *= np.sign((homogeneous[:, :3] * rays).sum(axis=1, keepdims=True))
        towards = homogeneous[:, :3] - homogeneous[:, 3:] * baselines
        weights = 1 / ((towards**2).sum(axis=1) + 1e-9)
    return towards * np.sqrt(weights)[:, None], homogeneous[:, 3] * np.sqrt(weights)


def reprojection_px(camera, footage, frames, points, uv, refits):
    """Each observation's error, after refitting the poses to the tracks some number of times."""
    R, p, bearings = footage.R_world_cam, footage.p_world_cam, camera.lens.unproject(uv)
    for refit in range(refits + 1):
        rays = np.einsum("nij,nj->ni", R[frames], bearings)
        directions, inverse_depths = triangulate(points, rays, p[frames])
        if refit < refits:
            residuals = directions - rays
            across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
            # d(ray) = -[ray]x d(rotation) + (I - ray ray^T) d(position) / depth
            J = np.concatenate([np.cross(rays[:, None, :], np.eye(3)), across * inverse_depths[:, None, None]], axis=2)
            weighted = (
                J.transpose(0, 2, 1) / (1 + (residuals**2).sum(1) * camera.lens.intrinsics[0] ** 2)[:, None, None]
            )
            normal = sums(frames, weighted @ J, len(R)) + np.eye(6)
            step = np.linalg.solve(normal, sums(frames, weighted @ residuals[:, :, None], len(R)))[:, :, 0]
            R, p = Rotation.from_rotvec(step[:, :3]).as_matrix() @ R, p + step[:, 3:]
    errors = np.linalg.norm(camera.lens.project(np.einsum("nji,nj->ni", R[frames], directions)) - uv, axis=1)
    return np.nan_to_num(errors, nan=camera.width)


def describe(camera, footage, tracks, ms):
    ids, uv = np.concatenate([t.ids for t in tracks]), np.concatenate([t.uv for t in tracks])
    frames = np.repeat(np.arange(len(tracks)), [len(t.ids) for t in tracks])
    lengths_s = np.bincount(ids) * np.median(np.diff(footage.t_ns)) * 1e-9
    long = lengths_s[ids] >= LONG_S
    cells = [f"{len(ids) / len(tracks):.0f}", f"{lengths_s.mean():.2f}", f"{long.mean():.0%}"]
    for refits in (0, 30):
        points = np.unique(ids[long], return_inverse=True)[1]
        errors = reprojection_px(camera, footage, frames[long], points, uv[long], refits) if long.any() else [np.nan]
        cells.append("{:.2f} / {:.2f}".format(*np.percentile(errors, [50, 90])))
    return [*cells, f"{np.mean(ms[2:]):.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="an ASL folder with 8-bit grey images and ground truth")
    parser.add_argument("--rig", nargs="+", help="calibration files, in place of the recording's")
    parser.add_argument("--camera", default="cam0")
    parser.add_argument("--every", type=int, default=1, help="use only every nth image")
    parser.add_argument("--no-gyro", action="store_true")
    options = parser.parse_args()

    cv2.setNumThreads(1)
    threadpool_limits(1)
    recording = open_recording(options.recording)
    rig = load_rig(*options.rig) if options.rig else recording.rig()
    (camera,) = rig.select([options.camera]).cameras
    footage = load(recording, rig, camera, options.every)
    kinds = {"mimc-vins": Tracker, "OpenCV": OpenCvTracker}
    trackers = {name: kind(camera, TrackerSettings()) for name, kind in kinds.items()}
    print("| tracker | features | mean track, s | on long tracks | true poses, px | refitted poses, px | ms |")
    print("|---|---|---|---|---|---|---|")
    for name, result in zip(trackers, run(trackers.values(), footage, not options.no_gyro), strict=True):
        print(f"| {name} | {' | '.join(describe(camera, footage, *result))} |")


if __name__ == "__main__":
    main()
