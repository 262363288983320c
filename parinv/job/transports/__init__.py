"""The kinds of transport that a job can choose, each behind the same few methods."""

from dataclasses import replace

from parinv.job.inputs import Inputs
from parinv.job.load import Job
from parinv.job.transports.averaged import Averaged
from parinv.job.transports.built_in import BuiltIn
from parinv.job.transports.carrier import Carrier, TransportCost
from parinv.job.transports.cyclostationary import Cyclostationary
from parinv.job.transports.imported import Imported
from parinv.job.transports.online import Online
from parinv.job.transports.plugged_in import PluggedIn
from parinv.parallel import Communicator
from parinv.transport.imported.store import Catalogue
from parinv.transport.plugin import PluginSource

__all__ = ["Carrier", "TransportCost", "carrier_for"]


def carrier_for(job: Job, inputs: Inputs, communicator: Communicator) -> Carrier:
    """Collective."""
    source = inputs.transport

    def chosen(job: Job, inputs: Inputs) -> Carrier:
        if isinstance(source, Catalogue):
            return Imported(job, inputs, source, communicator)
        if isinstance(source, PluginSource):
            return PluggedIn(job, inputs, source, communicator)
        return (Online if job.settings.transport.online else BuiltIn)(
            job, inputs, source, communicator
        )

    def combined() -> Carrier:
        if job.settings.transport.cyclostationary:
            return Cyclostationary(job, inputs, communicator, chosen)
        if inputs.averaged is None:
            return chosen(job, inputs)
        values, averaging = inputs.averaged
        return Averaged(chosen(job, replace(inputs, observations=values)), inputs, averaging)

    return communicator.together(combined)
