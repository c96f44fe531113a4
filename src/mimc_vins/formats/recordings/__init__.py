"""Recordings: ASL folders and their zips, ROS bags, and the images and videos in them."""
