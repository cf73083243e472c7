from . import car as car
from . import datasets as datasets
from . import motion as motion
from . import plot as plot
from . import products as products
from . import radar as radar
from . import verify as verify
from . import workflow as workflow
from .ensemble.nowcast_file import open_nowcast as open_nowcast
from .errors import InputError as InputError
from .errors import NowcastWarning as NowcastWarning
from .fitting.fit import Fit as Fit
from .fitting.fit import load_fit as load_fit
from .fitting.recipe import fit as fit
from .models.cotrec import Cotrec as Cotrec
from .models.multiscale import Multiscale as Multiscale
from .models.paper import Paper as Paper
from .motion import Tracking as Tracking
from .operations.hindcast import hindcast as hindcast
from .operations.watch import Cycle as Cycle
from .operations.watch import watch as watch
from .products.product_file import Products as Products
from .radar import open_radar as open_radar
from .sampling.nuts import Sampler as Sampler
from .workflow.simulation import simulate as simulate

__version__: str
