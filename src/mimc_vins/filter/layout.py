"""Where each value sits in the state's flat arrays.

Rotation errors multiply on the left, R_true = Exp(error) R: in the world for poses, in the body for mountings.
A FIRST value is the first estimate, at which the Jacobians that could reveal yaw or position are evaluated.
"""

from mimc_vins.geometry.lenses import LENS_SIZE

# Every mean row of a pose starts with its rotation and position: in the world for IMUs and clones, in the body for
# cameras.
R, P = 0, 9

# An IMU's mean. Its time is in its own clock. Rate and acceleration are the latest ones, in the world.
# Its looseness scales the part of the rigid-body constraint's noise that grows with motion.
IMU_V, IMU_GYRO_BIAS, IMU_ACCEL_BIAS, IMU_MOUNT_R, IMU_MOUNT_P, IMU_OFFSET = 12, 15, 18, 21, 30, 33
IMU_FIRST_P, IMU_FIRST_V, IMU_TIME, IMU_RATE, IMU_ACCELERATION, IMU_LOOSENESS = 34, 37, 40, 41, 44, 47
# Its readings are corrected by (I + D): all nine of the gyro's D, then the lower triangle of the accelerometer's.
IMU_SCALES, E_SCALES = 48, 15
IMU_ROW = IMU_SCALES + E_SCALES

# A camera's mean, followed by its constants.
CAMERA_OFFSET, CAMERA_READOUT, CAMERA_LENS = 12, 13, 14
CAMERA_MODEL = CAMERA_LENS + LENS_SIZE
CAMERA_HEIGHT, CAMERA_PIXELS_PER_RADIAN, CAMERA_ROW = CAMERA_MODEL + 1, CAMERA_MODEL + 2, CAMERA_MODEL + 3

# A clone's rate and velocity, in the world, are those of the moment of cloning.
CLONE_FIRST_P, CLONE_RATE, CLONE_V, CLONE_ROW = 12, 15, 18, 21

# A feature is the point CENTRE + (alpha x + beta y + z) / rho, where x, y, z are the rows of VIEW. Only alpha, beta
# and rho are estimated. A landmark's view and centre are held in the frame of its anchor clone, and move with
# the mounting and clock of its anchor camera.
FEATURE_RHO, FEATURE_VIEW, FEATURE_CENTRE, FEATURE_ROW = 2, 3, 12, 15

# A landmark's integer row: its track's key, its anchor clone and camera, a bit for each camera that has seen it, and
# for how many steps in a row it has failed the gate, or gone unseen.
TAG_GROUP, TAG_ID, TAG_ANCHOR, TAG_CAMERA, TAG_CAMERAS, TAG_STRIKES, TAG_UNSEEN, TAG_ROW = range(8)

# Errors. Every block but a landmark's starts with rotation and position.
E_R, E_P = 0, 3
E_V, E_GYRO_BIAS, E_ACCEL_BIAS, E_MOTION = 6, 9, 12, 15
E_MOUNT_R, E_MOUNT_P, E_IMU_OFFSET, E_IMU = 15, 18, 21, 22
E_CAMERA_OFFSET, E_READOUT, E_LENS = 6, 7, 8
E_CAMERA = E_LENS + LENS_SIZE
E_CLONE, E_LANDMARK = 6, 3
