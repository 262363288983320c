"""Matérn fields on a triangulated sphere, with sparse precision (Dahlén 2019)."""
