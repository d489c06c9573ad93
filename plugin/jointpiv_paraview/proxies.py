"""Describing the filters to ParaView. The XML is built as a tree, because ParaView's decorators do not escape text."""

from __future__ import annotations

import inspect
import math
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from paraview.util.vtkAlgorithm import smhint, smproperty, smproxy

from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.properties import AUTOMATIC, UNSET, VECTORS_HELP, Port, Property
from jointpiv_paraview.ranks import Ranks

_MENU = "Joint&PIV"  # & marks the key for the menu; it also keeps ParaView 6 from putting a space there
_POLL = "1000"  # milliseconds
_UNFOLD = "ChangeSettings"
_VECTOR_TAGS = {
    bool: "IntVectorProperty",
    str: "StringVectorProperty",
    int: "IntVectorProperty",
    float: "DoubleVectorProperty",
}


def declare(algorithm: type[Algorithm], module: str) -> Any:
    """A ParaView proxy for an algorithm, as a class of the plugin's module."""
    proxy: Any = type(algorithm.__name__, (algorithm,), {"__module__": module, "ranks": Ranks.of_paraview()})
    parts = [
        _documentation(" ".join(str(inspect.getdoc(algorithm)).split())),
        *(_input(n, port, algorithm) for n, port in enumerate(algorithm.inputs)),
    ]
    parts += [Element("OutputPort", index=str(n), name=port.name) for n, port in enumerate(algorithm.outputs)]
    parts += [_run_again()] if algorithm.can_be_aborted else []
    parts += [_vectors()] if algorithm.chooses_vectors else []
    parts += (_property(declared) for declared in algorithm.properties if not declared.setting)
    parts += _settings([declared for declared in algorithm.properties if declared.setting])
    parts += [_estimated()] if algorithm.has_summary() else []
    parts += [_time_steps()] if algorithm.makes_time_steps else []
    proxy = smhint.xml(_text(_hints(algorithm)))(smproperty.xml(_text(parts))(proxy))
    names = {"name": algorithm.__name__, "label": algorithm.label, "support_reload": False}
    if algorithm.inputs:
        return smproxy.filter(**names)(proxy)
    kind, extensions, patterns = algorithm.opens
    return smproxy.reader(kind, extensions=extensions, filename_patterns=patterns, **names)(proxy)


def _text(elements: list[Element]) -> str:
    return "\n".join(tostring(element, "unicode") for element in elements)


def _hints(algorithm: type[Algorithm]) -> list[Element]:
    hints = [Element("ShowInMenu", category=_MENU)] if algorithm.inputs else []
    hints += [Element("LiveSource", interval=_POLL)] if algorithm.is_live else []
    for n, port in enumerate(algorithm.outputs):
        if port.shown_as:
            hints.append(Element("RepresentationType", view="RenderView", type=port.shown_as, port=str(n)))
        if port.is_text:
            hints.append(Element("OutputPort", index=str(n), name=port.name, type="text"))
        elif port.data_type == "vtkTable":
            hints += [Element("View", type="XYChartView"), Element("PipelineIcon", name="XYChartView")]
    return hints


def _documentation(text: str) -> Element:
    element = Element("Documentation", short_help=text.partition(". ")[0])
    element.text = text
    return element


def _input(index: int, port: Port, algorithm: type[Algorithm]) -> Element:
    element = Element("InputProperty", name=port.name, command="SetInputConnection", port_index=str(index))
    composite = str(int(port.data_type in ("vtkMultiBlockDataSet", "vtkDataObject")))
    groups = SubElement(element, "ProxyGroupDomain", name="groups")
    for name in ("sources", "filters"):
        SubElement(groups, "Group", name=name)
    SubElement(
        SubElement(element, "DataTypeDomain", name="input_type", composite_data_supported=composite),
        "DataType",
        value=port.data_type,
    )
    if algorithm.chooses_vectors:
        where = "any" if port.data_type == "vtkImageData" else "point"
        SubElement(element, "InputArrayDomain", name="input_array", attribute_type=where, number_of_components="3")
    if port.field_components:
        count = str(port.field_components)
        SubElement(element, "InputArrayDomain", name="field_array", attribute_type="field", number_of_components=count)
    if port.optional:
        element.set("null_on_empty", "1")
        SubElement(SubElement(element, "Hints"), "Optional")
    element.append(_documentation(port.help))
    return element


def _vectors() -> Element:
    """ParaView's own default would be an array of whichever source is active, even where that is not the input."""
    element = Element(
        "StringVectorProperty",
        name="Vectors",
        command="SetInputArrayToProcess",
        number_of_elements="5",
        element_types="0 0 0 0 2",
        default_values=f"0;0;0;0;{AUTOMATIC}",
        default_values_delimiter=";",
    )
    domain = SubElement(
        element, "ArrayListDomain", name="array_list", attribute_type="Vectors", input_domain_name="input_array"
    )
    domain.set("none_string", AUTOMATIC)
    SubElement(SubElement(domain, "RequiredProperties"), "Property", name="Input", function="Input")
    element.append(_documentation(VECTORS_HELP))
    return element


def _estimated() -> Element:
    element = Element("StringVectorProperty", name="Estimated", command="GetEstimated", information_only="1")
    element.attrib.update(number_of_elements="1", default_values="", panel_visibility="default")
    SubElement(SubElement(element, "Hints"), "Widget", type="multi_line")
    element.append(_documentation("What was measured or chosen at this time step. The same is in the field data."))
    return element


def _run_again() -> Element:
    element = Element("Property", name="RunAgain", command="RunAgain", panel_widget="command_button")
    element.append(_documentation("Go on after an abort. What was finished is not computed again."))
    return element


def _time_steps() -> Element:
    return Element(
        "DoubleVectorProperty",
        name="TimestepValues",
        command="GetTimestepValues",
        information_only="1",
        repeatable="1",
        si_class="vtkSITimeStepsProperty",
    )


def _settings(declared: list[Property]) -> list[Element]:
    """A number cannot read "automatic". So a setting is out of sight while it is that, until a box is ticked."""
    if not declared:
        return []
    box = Element("IntVectorProperty", name=_UNFOLD, number_of_elements="1", default_values="0")
    SubElement(box, "BooleanDomain", name="bool")
    box.append(_documentation("Show the settings that are automatic too. A number at 0 is automatic."))
    elements = [box, *map(_property, declared)]
    for element in elements[1:]:
        decorator = SubElement(SubElement(element, "Hints"), "PropertyWidgetDecorator", type="CompositeDecorator")
        either = SubElement(decorator, "Expression", type="or")
        unset = UNSET if element.tag == "StringVectorProperty" else "0"
        for name, hidden_at in ((_UNFOLD, "0"), (str(element.get("name")), unset)):
            rule = SubElement(either, "PropertyWidgetDecorator", type="GenericDecorator", mode="visibility")
            rule.attrib.update(property=name, value=hidden_at, inverse="1")
    group = Element("PropertyGroup", label="Automatic, unless changed")
    group.extend([Element("Property", name=str(element.get("name"))) for element in elements])
    return [*elements, group]


def _property(declared: Property) -> Element:
    kind = type(declared.default)
    element = Element(_VECTOR_TAGS[kind], name=declared.name, command=f"Set{declared.name}", number_of_elements="1")
    element.attrib.update(
        default_values=str(int(declared.default) if kind is bool else declared.default),
        panel_visibility="advanced" if declared.advanced else "default",
    )
    if declared.is_file:
        SubElement(element, "FileListDomain", name="files")
    elif kind is bool:
        SubElement(element, "BooleanDomain", name="bool")
    elif declared.choices:
        menu = SubElement(element, "StringListDomain", name="list")
        for choice in declared.choices:
            SubElement(menu, "String", value=choice)
    elif declared.least != -math.inf:
        bounds = SubElement(element, "IntRangeDomain" if kind is int else "DoubleRangeDomain", name="range")
        bounds.set("min", str(0 if declared.setting else declared.least or 0))
        if declared.most < math.inf:
            bounds.set("max", str(declared.most))
    element.append(_documentation(declared.tooltip))
    return element
