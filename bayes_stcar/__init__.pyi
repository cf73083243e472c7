from . import car as car
from . import datasets as datasets
from . import motion as motion
from . import plot as plot
from . import products as products
from . import radar as radar
from . import verify as verify
from .errors import InputError as InputError
from .errors import NowcastWarning as NowcastWarning
from .forecast.fitfile import load_fit as load_fit
from .forecast.fitting import fit as fit
from .forecast.layout import open_nowcast as open_nowcast
from .forecast.live import Cycle as Cycle
from .forecast.live import watch as watch
from .forecast.product_file import Products as Products
from .forecast.result import Fit as Fit
from .models.cotrec import Cotrec as Cotrec
from .models.multiscale import Multiscale as Multiscale
from .models.nuts import Sampler as Sampler
from .models.paper import Paper as Paper
from .motion import Tracking as Tracking
from .radar import open_radar as open_radar
from .verify.hindcast import hindcast as hindcast

__version__: str
