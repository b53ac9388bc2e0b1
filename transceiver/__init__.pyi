from .dsp.channel import Paths as Paths
from .dsp.estimation.baselines import MmseEstimator as MmseEstimator
from .dsp.estimation.baselines import OmpEstimator as OmpEstimator
from .dsp.estimation.sbl import SblEstimator as SblEstimator
from .dsp.modulation import Psk as Psk
from .dsp.modulation import Qam16 as Qam16
from .dsp.modulation import Qam64 as Qam64
from .dsp.pilots import zadoff_chu as zadoff_chu
from .dsp.precoding.precoders import MultiUserPrecoder as MultiUserPrecoder
from .dsp.precoding.precoders import SlpPrecoder as SlpPrecoder
from .dsp.waveform.afdm import Waveform as Waveform
from .experiments.simulate import simulate as simulate
from .experiments.sweep.public import sweep as sweep
from .metrics.result import Result as Result
from .runtime.loopback import run_link as run_link

__version__: str
