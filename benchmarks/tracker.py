"""Measures the tracker beside OpenCV's KLT on a recording with ground truth. docs/tracker.md explains the figures."""

import argparse
import dataclasses
import time
from typing import NamedTuple

import cv2
import numpy as np
from scipy import linalg, sparse, special, stats
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation, Slerp
from threadpoolctl import threadpool_limits

from mimc_vins.formats.recordings.opening import open_recording
from mimc_vins.formats.rigs.loading import load_rig
from mimc_vins.measurements import Tracks
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking.patches import BELL, OFFSETS
from mimc_vins.tracking.tracker import Tracker

LONG_S = 1.0
WINDOW = 20  # observations of a track, to which the noise models are fitted
LAGS = (1, 2, 4, 8, 16, 32)  # images
SIGMA_PER_MEDIAN = 1 / 0.6745
OBSERVED = ("point", "frame", "u", "v", "weakest_gradient", "roundness", "correlation", "stretch", "renewals")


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


def observe(camera, footage, seed):
    """Every observation of the tracks of five images or more, by track and then by time, and how its patch looked."""
    tracker, references, renewals, rows = Tracker(camera, TrackerSettings(seed=seed)), {}, {}, []
    offsets, weights = np.stack(np.meshgrid(OFFSETS, OFFSETS), -1), np.outer(BELL, BELL) / BELL.sum() ** 2
    for frame, (t_ns, image, rotation) in enumerate(zip(*footage[:3], strict=True)):
        pixels = image()
        tracks = tracker.track(t_ns, pixels, rotation)
        if not len(tracks.ids):
            continue
        warps = tracker._features.warps[: len(tracks.ids)].reshape(-1, 2, 2)
        places = np.float32(tracks.uv[:, None, None] + offsets @ warps.transpose(0, 2, 1)[:, None])
        smooth = cv2.GaussianBlur(np.float32(pixels), (3, 3), 0)
        patches = cv2.remap(smooth, places.reshape(len(warps), -1, 2), None, cv2.INTER_LINEAR).reshape(places.shape[:3])
        slopes = np.stack(np.gradient(patches, axis=(2, 1)), -1).reshape(len(warps), -1, 2)
        weakest, strongest = np.sqrt(np.linalg.eigvalsh((slopes * weights.reshape(-1, 1)).mT @ slopes).T + 1e-9)
        patches = (patches - (patches * weights).sum((1, 2), keepdims=True)) * np.sqrt(weights)
        patches /= np.linalg.norm(patches, axis=(1, 2), keepdims=True) + 1e-9
        for i in np.flatnonzero((warps == np.eye(2)).all((1, 2))):  # The reference patch has just been cut.
            references[tracks.ids[i]], renewals[tracks.ids[i]] = patches[i], renewals.get(tracks.ids[i], -1) + 1
        correlations = (patches * np.array([references[n] for n in tracks.ids])).sum((1, 2))
        stretches = np.exp(np.abs(np.log(np.linalg.svd(warps, compute_uv=False))).max(1))
        columns = (tracks.ids, np.full(len(warps), frame), *tracks.uv.T, weakest, weakest / strongest, correlations)
        rows.append(np.rec.fromarrays((*columns, stretches, [renewals[n] for n in tracks.ids]), names=OBSERVED))
    seen = np.concatenate(rows).view(np.recarray)
    seen = seen[np.bincount(seen.point)[seen.point] >= 5]
    seen.point = np.unique(seen.point, return_inverse=True)[1]
    return seen[np.lexsort((seen.frame, seen.point))]


def changed_lens(lens, step):
    values = (np.array([*lens.intrinsics, *lens.distortion]) + step).tolist()
    return dataclasses.replace(lens, intrinsics=tuple(values[:4]), distortion=tuple(values[4:]))


def block_rows(blocks, columns, count):
    """A sparse Jacobian, with each observation's block in one of `count` columns of blocks."""
    shape = (2 * len(blocks), count * blocks.shape[2])
    return sparse.bsr_array((blocks, columns, np.arange(len(blocks) + 1)), shape)


def adjust(lens, footage, seen, refit_poses, refit_lens):
    """Robust bundle adjustment from the true poses. Returns residuals, their Jacobians by the point, inverse depths.

    A point is a direction and an inverse depth from the camera's true place in the track's first image.
    """
    R, p, points, frames = footage.R_world_cam, footage.p_world_cam, seen.point, seen.frame
    uv, first = np.column_stack([seen.u, seen.v]), np.unique(points, return_index=True)[1]
    rays, origins = np.einsum("nij,nj->ni", R[frames], lens.unproject(uv)), p[frames[first]]
    directions, inverse_depths = (x[first] for x in triangulate(points, rays, p[frames]))
    lens_size = 4 + len(lens.distortion)
    for cauchy_px in (4.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5, None):
        baselines, R_cam_world = p[frames] - origins[points], R[frames].mT
        towards = directions[points] - inverse_depths[points, None] * baselines
        local = np.einsum("nij,nj->ni", R_cam_world, towards)
        predicted = lens.project(local)
        J = np.stack([lens.project(local + 1e-6 * axis) - predicted for axis in np.eye(3)], -1) * 1e6 @ R_cam_world
        residuals, J = np.nan_to_num(uv - predicted, nan=99.0), np.nan_to_num(J)
        tangents = np.linalg.svd(directions[:, None])[2][:, 1:].mT
        by_point = J @ np.concatenate([tangents[points], -baselines[:, :, None]], axis=2)
        if cauchy_px is None:
            break
        root = (1 + (residuals**2).sum(1) / cauchy_px**2)[:, None, None] ** -0.5
        B, r = block_rows(root * by_point, points, len(first)), (root[:, 0] * residuals).ravel()
        blocks = np.linalg.inv(sums(points, (root * by_point).mT @ (root * by_point), len(first)) + np.eye(3))
        inverse = sparse.bsr_array((blocks, np.arange(len(first)), np.arange(len(first) + 1)))
        if refit_poses:
            by_pose = np.concatenate([np.cross(J, towards[:, None]), -J * inverse_depths[points, None, None]], axis=2)
            A = block_rows(root * by_pose, frames, len(R))
            by_lens = [changed_lens(lens, 1e-6 * axis).project(local) - predicted for axis in np.eye(lens_size)]
            L = (refit_lens * 1e6 * root * np.nan_to_num(np.stack(by_lens, -1))).reshape(-1, lens_size)
            # The Schur complement. The truth is a prior of 0.01 rad and 0.01 m, which fixes the gauge.
            AB, free = A.T @ B, np.column_stack([L, r])
            free -= B @ (inverse @ (B.T @ free))
            poses = (A.T @ A).toarray() - (AB @ inverse @ AB.T).toarray() + 1e4 * np.eye(A.shape[1])
            away = np.hstack([Rotation.from_matrix(R @ footage.R_world_cam.mT).as_rotvec(), p - footage.p_world_cam])
            cross, own = A.T @ free, L.T @ free
            normal = np.block([[poses, cross[:, :-1]], [cross[:, :-1].T, own[:, :-1] + 1e-3 * np.eye(lens_size)]])
            step = linalg.cho_solve(linalg.cho_factor(normal), np.r_[cross[:, -1] - 1e4 * away.ravel(), own[:, -1]])
            moves, lens = step[:-lens_size].reshape(-1, 6), changed_lens(lens, step[-lens_size:])
            R, p = Rotation.from_rotvec(moves[:, :3]).as_matrix() @ R, p + moves[:, 3:]
            r = r - A @ moves.ravel() - L @ step[-lens_size:]
        step = (inverse @ (B.T @ r)).reshape(-1, 3)
        directions, inverse_depths = directions + (tangents @ step[:, :2, None])[..., 0], inverse_depths + step[:, 2]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return residuals, by_point, inverse_depths[points]


def variogram(seen, residuals, moving):
    """By lag, the spread on one axis of the change of the error, over the root of two: white noise gives its sigma."""
    for lag in LAGS:
        pairs = (seen.point[lag:] == seen.point[:-lag]) & moving[lag:] & moving[:-lag]
        changes = np.abs(residuals[lag:] - residuals[:-lag])[pairs] / np.sqrt(2)
        if len(changes):
            median, top = np.percentile(changes, [50, 99])
            yield f"{SIGMA_PER_MEDIAN * median:.3f} / {np.sqrt(np.mean(changes**2)):.2f} / {top:.2f}"


def fit_noise(residuals, by_point, covariances):
    """The Student-t fit of white noise plus a multiple of a covariance, to windows with their points projected out.

    Returns the mean log-likelihood of a window, the white sigma, the root of the multiple, and the degrees of freedom.
    """
    null = np.linalg.svd(by_point.reshape(len(residuals), -1, 3))[0][:, :, 3:]
    values, vectors = np.linalg.eigh(null.mT @ np.kron(covariances, np.eye(2)) @ null)
    squares, size = ((null @ vectors).mT @ residuals.reshape(len(null), -1, 1))[..., 0] ** 2, null.shape[2]
    fits, scales = [], np.geomspace(1e-4, 4, 120)[:, None]
    for ratio in np.geomspace(1e-3, 1e3, 61) / max(values.mean(), 1e-12):
        variances = 1 + ratio * np.maximum(values, 0)
        chi2, volume = (squares / variances).sum(1), np.log(variances).sum(1).mean()
        for dof in (1, 1.5, 2, 3, 4, 6, 10, 30):
            constant = special.gammaln((dof + size) / 2) - special.gammaln(dof / 2) - volume / 2
            tails = (dof + size) / 2 * np.log1p(chi2 / (dof * scales)).mean(1)
            likelihoods = constant - size / 2 * np.log(np.pi * dof * scales[:, 0]) - tails
            scale = scales[likelihoods.argmax(), 0]
            fits.append((likelihoods.max(), np.sqrt(scale), np.sqrt(scale * ratio * values.any()), dof))
    return max(fits)


def print_errors(camera, footage, seed):
    """How the error changes along a track while the camera moves, which noise model fits it, and what predicts it."""
    seen = observe(camera, footage, seed)
    uv, t = np.column_stack([seen.u, seen.v]), (footage.t_ns[seen.frame] - footage.t_ns[0]) * 1e-9
    first = np.unique(seen.point, return_index=True)[1][seen.point]
    ages, steps_px = np.arange(len(seen)) - first, np.linalg.norm(np.diff(uv, axis=0, prepend=uv[:1]), axis=1)
    steps_px[ages == 0] = steps_px[1:][(ages == 0)[:-1]]
    moving = (np.bincount(seen.frame, steps_px) > np.bincount(seen.frame))[seen.frame]  # by over a pixel an image
    ends = np.flatnonzero(ages % WINDOW == WINDOW - 1)
    windows = ends[:, None] + np.arange(1 - WINDOW, 1)
    windows = windows[moving[windows].all(1)]
    clock, path = (x[windows] - x[windows[:, :1]] for x in (t, np.cumsum(steps_px)))
    places = uv[windows]
    models = {
        "white only": np.zeros((len(windows), WINDOW, WINDOW)),
        "random walk, px/sqrt(s)": np.minimum(clock[:, :, None], clock[:, None]),
        "random walk, px/sqrt(px travelled)": np.minimum(path[:, :, None], path[:, None]),
        "random field, px/sqrt(px apart)": -0.5 * np.linalg.norm(places[:, :, None] - places[:, None], axis=3),
        "steady slide, px/s": clock[:, :, None] * clock[:, None],
    }
    print(
        f"{len(seen)} observations, {len(windows)} windows in motion, median flow {np.median(steps_px[moving]):.1f} px"
    )
    for name, refits in {"true poses": (0, 0), "refitted poses": (1, 0), "refitted poses and lens": (1, 1)}.items():
        residuals, by_point, inverse_depths = adjust(camera.lens, footage, seen, *refits)
        print(f"\n{name}\nvariogram at lags of {LAGS} images, px (robust sigma / RMS / 99th percentile):")
        print(" ", " | ".join(variogram(seen, residuals, moving)))
        for model, covariances in models.items():
            likelihood, white, other, dof = fit_noise(residuals[windows], by_point[windows], covariances)
            print(f"  {model}: {other:.3f}, white {white:.3f} px, Student dof {dof}, log-likelihood {likelihood:.1f}")
    depth_spreads = np.zeros(len(seen))
    for frame in np.flatnonzero(np.bincount(seen.frame) >= 5):
        here = np.flatnonzero(seen.frame == frame)
        depth_spreads[here] = np.ptp(inverse_depths[here][KDTree(uv[here]).query(uv[here], 5)[1]], axis=1)
    predictors = {name: seen[name] for name in OBSERVED[4:]} | {
        "age, s": t - t[first],
        "from the centre, px": np.linalg.norm(uv - camera.lens.intrinsics[2:], axis=1),
        "flow, px": steps_px,
        "inverse depth, 1/m": inverse_depths,
        "its range among 5 neighbours": depth_spreads,
    }
    J, r = by_point[windows].reshape(len(windows), -1, 3), residuals[windows].reshape(len(windows), -1, 1)
    errors = np.sqrt(((r - J @ (np.linalg.pinv(J) @ r)) ** 2).sum((1, 2)) / (2 * WINDOW - 3))
    print("\nRMS of a window, px, at 10, 50, 90 and 99%:", np.percentile(errors, [10, 50, 90, 99]).round(3))
    print(
        "predictor (mean over a window): rank correlation; then for each fifth, its median -> median / 90% of that RMS"
    )
    for name, values in predictors.items():
        means = values[windows].mean(1)
        fifths = np.array_split(np.argsort(means, kind="stable"), 5)
        cells = [
            f"{np.median(means[k]):.3g} -> {np.median(errors[k]):.2f} / {np.quantile(errors[k], 0.9):.2f}"
            for k in fifths
        ]
        print(f"  {name}: {stats.spearmanr(means, errors)[0]:+.2f}; {' | '.join(cells)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="an ASL folder with 8-bit grey images and ground truth")
    parser.add_argument("--rig", nargs="+", help="calibration files, in place of the recording's")
    parser.add_argument("--camera", default="cam0")
    parser.add_argument("--every", type=int, default=1, help="use only every nth image")
    parser.add_argument("--no-gyro", action="store_true")
    parser.add_argument("--errors", action="store_true", help="describe the errors along our own tracks instead")
    parser.add_argument("--seed", type=int, default=0, help="the tracker's")
    options = parser.parse_args()

    cv2.setNumThreads(1)
    threadpool_limits(1)
    recording = open_recording(options.recording)
    rig = load_rig(*options.rig) if options.rig else recording.rig()
    (camera,) = rig.select([options.camera]).cameras
    footage = load(recording, rig, camera, options.every)
    if options.errors:
        print_errors(camera, footage, options.seed)
        return
    kinds = {"mimc-vins": Tracker, "OpenCV": OpenCvTracker}
    trackers = {name: kind(camera, TrackerSettings(seed=options.seed)) for name, kind in kinds.items()}
    print("| tracker | features | mean track, s | on long tracks | true poses, px | refitted poses, px | ms |")
    print("|---|---|---|---|---|---|---|")
    for name, result in zip(trackers, run(trackers.values(), footage, not options.no_gyro), strict=True):
        print(f"| {name} | {' | '.join(describe(camera, footage, *result))} |")


if __name__ == "__main__":
    main()
