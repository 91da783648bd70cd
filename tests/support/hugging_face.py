"""A Hugging Face model around any module."""

import transformers


class Config(transformers.PretrainedConfig):
    model_type = "kan-host"


def host_class(build):
    """Returns a class of models whose `net` is `build()`."""

    class Host(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config=None):
            super().__init__(config or Config())
            self.net = build()
            self.post_init()

    return Host
