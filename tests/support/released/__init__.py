"""What record_release.py records of a release, and the tests in ../released hold it to."""
