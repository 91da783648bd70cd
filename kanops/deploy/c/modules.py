"""Follows a model's forward pass, module by module, and writes each step in C."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from kanops.conversion.readers import TwiceSquashedCheby
from kanops.deploy.c import torch_modules
from kanops.deploy.c.edges import write_edges
from kanops.deploy.c.program import Program, Value
from kanops.deploy.c.torch_modules import check_width, write_map, write_product
from kanops.nn.base import EdgeLayer
from kanops.nn.network import KAN
from kanops.nn.products import Products
from kanops.nn.rational import GroupRational, RationalKANLinear
from kanops.nn.rbf import RBFKANLinear
from kanops.nn.spline import KANLinear
from kanops.nn.wavelet import WaveletKANLinear
from kanops.torch_private import is_wrapped, list_children


class RefusalError(ValueError):
    """It names the module that cannot be exported."""


class ModelWriter:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._path: list[str] = []
        # By the forward that a module runs, so that a subclass with its own is refused.
        self._writers: dict[Callable[..., Any], Callable[[Any, Value], Value]] = {
            nn.Sequential.forward: self._write_children,
            KAN.forward: self._write_network,
            Products.forward: self._write_products,
            EdgeLayer.forward: self._write_kernel,
            KANLinear.forward: self._write_spline,
            RBFKANLinear.forward: self._write_rbf,
            WaveletKANLinear.forward: self._write_wavelet,
            GroupRational.forward: self._write_group_rational,
            RationalKANLinear.forward: self._write_rational,
            TwiceSquashedCheby.forward: self._write_twice_squashed,
        }
        for kind, write in torch_modules.WRITERS.items():
            self._writers[kind.forward] = partial(write, program)

    def write(self, module: nn.Module, x: Value, name: str = "") -> Value:
        """`name` is the module's within its parent."""
        self._path.append(name)
        outer = self.program.source
        path = ".".join(filter(None, self._path)) or "the model"
        self.program.source = f"{path} ({type(module).__name__})"
        try:
            y = self._find_writer(module)(module, x)
        except RefusalError:
            raise
        except ValueError as error:
            raise RefusalError(f"export_c cannot write {self.program.source}: {error}") from None
        self.program.source = outer
        self._path.pop()
        return y

    def _find_writer(self, module: nn.Module) -> Callable[[Any, Value], Value]:
        if is_wrapped(module):
            raise ValueError("it has a hook or a forward of its own, which C would leave out")
        forward = type(module).forward
        if isinstance(module, EdgeLayer):
            forward = module._effective_forward()
        if forward not in self._writers:
            raise ValueError(
                "it takes KAN, the linear layers of kanops, and an nn.Sequential of those with "
                "nn.Linear, norms and activations"
            )
        return self._writers[forward]

    def _write_children(self, modules: nn.Module, x: Value, prefix: str = "") -> Value:
        for name, child in list_children(modules):
            x = self.write(child, x, prefix + name)
        return x

    def _write_network(self, network: KAN, x: Value) -> Value:
        x = self._write_scaling(network.input_scaling, "(v - {means}[i]) / {spreads}[i]", x)
        x = self._write_children(network.layers, x, "layers.")
        return self._write_scaling(network.output_scaling, "v * {spreads}[i] + {means}[i]", x)

    def _write_scaling(self, scaling: Tensor | None, expression: str, x: Value) -> Value:
        if scaling is None:
            return x
        check_width(x, scaling.shape[-1])
        step = self.program.begin_step("scaling", has_groups=scaling.dim() > 2)
        means = step.constant("means", scaling[0])
        spreads = step.constant("spreads", scaling[1])
        return write_map(self.program, step, expression.format(means=means, spreads=spreads), x)

    def _write_products(self, products: Products, x: Value) -> Value:
        arities = products.arities.tolist()
        check_width(x, sum(arities))
        step = self.program.begin_step("products")
        biases = None if products.bias is None else step.constant("biases", products.bias)
        lines = []
        first = 0
        for node, arity in enumerate(arities):
            value = " * ".join(f"x[{i}]" for i in range(first, first + arity))
            if biases is not None:
                value += f" + {biases}[{node}]"
            lines.append(f"y[{node}] = {value};")
            first += arity
        return self.program.finish_step(step, "\n".join(lines), len(arities), x)

    def _write_kernel(self, layer: EdgeLayer, x: Value) -> Value:
        check_width(x, layer.in_features)
        if layer.groups not in (None, self.program.groups):
            raise ValueError(f"it has {layer.groups} groups, and another has {self.program.groups}")
        return write_edges(self.program, layer._kernel_edges(), x)

    def _add_base_branch(self, layer: Any, activation: nn.Module, x: Value, y: Value) -> Value:
        activated = self.write(activation, x, "base_activation")
        return write_product(self.program, layer._apply_mask(layer.base_weight), None, activated, y)

    def _write_spline(self, layer: KANLinear, x: Value) -> Value:
        y = self._write_kernel(layer, x)
        if layer._is_one_kernel():
            return y
        return self._add_base_branch(layer, layer.base_activation, x, y)

    def _write_rbf(self, layer: RBFKANLinear, x: Value) -> Value:
        if layer.norm is None:
            return self._write_kernel(layer, x)
        y = self._write_kernel(layer, self.write(layer.norm, x, "norm"))
        if layer.base_weight is None:
            return y
        return self._add_base_branch(layer, nn.SiLU(), x, y)

    def _write_wavelet(self, layer: WaveletKANLinear, x: Value) -> Value:
        y = self._write_kernel(layer, x)
        return y if layer.norm is None else self.write(layer.norm, y, "norm")

    def _write_group_rational(self, activation: GroupRational, x: Value) -> Value:
        groups = activation.groups
        if x.width % groups:
            raise ValueError(f"its {groups} groups do not divide the {x.width} values before it")
        step = self.program.begin_step("rational")
        numerators = step.constant("numerators", activation.numerator.expand(groups, -1))
        denominators = step.constant("denominators", activation.denominator.abs())
        body = f"""
            for (int i = 0; i < {x.width}; ++i) {{
                const float *a = {numerators}[i / {x.width // groups}];
                const float *b = {denominators}[i / {x.width // groups}];
                const float v = x[i];
                const float u = fabsf(v);
                y[i] = (a[0] + v * (a[1] + v * (a[2] + v * (a[3] + v * (a[4] + v * a[5])))))
                    / (1 + u * (b[0] + u * (b[1] + u * (b[2] + u * b[3]))));
            }}
        """
        return self.program.finish_step(step, body, x.width, x)

    def _write_rational(self, layer: RationalKANLinear, x: Value) -> Value:
        check_width(x, layer.in_features)
        activated = self.write(layer.activation, x, "activation")
        return write_product(self.program, layer._apply_mask(layer.weight), layer.bias, activated)

    def _write_twice_squashed(self, layer: TwiceSquashedCheby, x: Value) -> Value:
        return self._write_kernel(layer, self.write(nn.Tanh(), x, "tanh"))
