"""What the ``xlidar`` command does, as functions that return their results.

They print nothing but a progress bar.
"""

from xlidar.station.draft import Draft, draft
from xlidar.station.process import Run, process
from xlidar.station.survey import Survey, survey

__all__ = ["Draft", "Run", "Survey", "draft", "process", "survey"]
