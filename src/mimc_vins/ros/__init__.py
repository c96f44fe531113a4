"""The ROS 2 nodes. They use the rclpy that the user has."""
