"""The `[[stages]]` tables: one module for each kind."""

from typing import Any

from orchestrator.campaign.kinds.abc import AbcSettings
from orchestrator.campaign.kinds.calibrate import CalibrateSettings
from orchestrator.campaign.kinds.compare import CompareSettings
from orchestrator.campaign.kinds.design import DesignSettings
from orchestrator.campaign.kinds.emulate import EmulateSettings
from orchestrator.campaign.kinds.history_match import HistoryMatchSettings
from orchestrator.campaign.kinds.importing import ImportSettings

STAGE_KINDS: dict[str, type[Any]] = {
    "design": DesignSettings,
    "import": ImportSettings,
    "emulate": EmulateSettings,
    "history_match": HistoryMatchSettings,
    "abc": AbcSettings,
    "calibrate": CalibrateSettings,
    "compare": CompareSettings,
}
