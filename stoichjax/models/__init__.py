"""The catalogue, one file per paper."""

from stoichjax.models.bloom import Bloom, BloomPhosphorus
from stoichjax.models.classic import LotkaVolterra, RosenzweigMacArthur
from stoichjax.models.daphnia import DaphniaCompetition
from stoichjax.models.droop import DroopBatch, DroopChemostat
from stoichjax.models.huisman import HuismanWeissing, HuismanWeissing5x5
from stoichjax.models.khe import KHE, KHEDroop
from stoichjax.models.lin import Lin, LinTwoProducers, LinTwoProducersNutrient
from stoichjax.models.lin_variants import (
    LinDaphnia,
    LinNonstoichiometric,
    LinTwoProducersDaphnia,
    LinTwoProducersNonstoichiometric,
)
from stoichjax.models.lke import LKE, LKETwoGrazers
from stoichjax.models.mrl import MRL
from stoichjax.models.peace import KnifeEdge
from stoichjax.models.rotifers import RotiferChemostat, RotiferChemostatPatchy
from stoichjax.models.wkl import WKL, WKLQSS, WKLFull, WKLLinear
from stoichjax.models.zhang import Zhang, Zhang4D, Zhang5D
from stoichjax.models.zimmermann import Zimmermann, Zimmermann5D

__all__ = [
    "KHE",
    "LKE",
    "MRL",
    "WKL",
    "WKLQSS",
    "Bloom",
    "BloomPhosphorus",
    "DaphniaCompetition",
    "DroopBatch",
    "DroopChemostat",
    "HuismanWeissing",
    "HuismanWeissing5x5",
    "KHEDroop",
    "KnifeEdge",
    "LKETwoGrazers",
    "Lin",
    "LinDaphnia",
    "LinNonstoichiometric",
    "LinTwoProducers",
    "LinTwoProducersDaphnia",
    "LinTwoProducersNonstoichiometric",
    "LinTwoProducersNutrient",
    "LotkaVolterra",
    "RosenzweigMacArthur",
    "RotiferChemostat",
    "RotiferChemostatPatchy",
    "WKLFull",
    "WKLLinear",
    "Zhang",
    "Zhang4D",
    "Zhang5D",
    "Zimmermann",
    "Zimmermann5D",
]
