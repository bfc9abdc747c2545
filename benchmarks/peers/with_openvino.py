"""OpenVINO with NNCF. Encoders and convolutions get static int8.

Models that generate get int8 weights, as optimum-intel gives them, and the runtime rounds their inputs as it goes.
"""

import os

from optimum_obc.onnx.session import import_openvino, in_openvino

from . import graphs


def convert(task, folder):
    os.environ["CI"] = "true"  # or NNCF would report its use
    import nncf

    openvino = import_openvino()
    if task.dense.can_generate():
        for path in graphs.float_graphs(task, folder / "float"):
            model = nncf.compress_weights(openvino.Core().read_model(path), mode=nncf.CompressWeightsMode.INT8_ASYM)
            openvino.save_model(model, folder / f"{path.stem}.xml", compress_to_fp16=False)
        return
    batches, is_text = task.calibration_batches(), task.dense.main_input_name == "input_ids"
    model = openvino.convert_model(task.dense, example_input=batches[0])
    model.reshape({name: [-1, -1] if is_text else [-1, *x.shape[1:]] for name, x in batches[0].items()})
    for result, name in zip(model.get_results(), task.dense(**batches[0]), strict=True):
        result.set_friendly_name(name)
    kind = nncf.ModelType.TRANSFORMER if is_text else None
    model = nncf.quantize(model, nncf.Dataset(batches), model_type=kind, subset_size=len(batches))
    openvino.save_model(model, folder / "model.xml", compress_to_fp16=False)


def opened(task, folder):
    return graphs.opened(task, [in_openvino(str(folder / f"{name}.xml")) for name in graphs.graph_names(task)])
