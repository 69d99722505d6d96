"""MLflow's server writes a frame's `to_dict` as JSON, which has null but no NaN."""

from typing import Any

import pandas as pd


class Answer(pd.DataFrame):
    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        return self.astype(object).where(self.notna(), None).to_dict(*arguments, **options)
