"""A chain of spheres under a plane wave, by TorchGDM with Mie dipoles. It works in float32."""

import torch
import torchgdm as tg
from exchange import best_time, inputs, reply

given = inputs()
wavelengths = torch.tensor([given["wavelength"]])
tm, te = given["amplitudes"]
vacuum = tg.env.EnvHomogeneous3D(env_material=1.0)
sphere = tg.struct3d.StructMieSphereEffPola3D(
    wavelengths, [given["radius"]], [tg.materials.MatConstant(given["index"] ** 2)], vacuum
)
# Its angle and its p axis are mirrored in x.
wave = tg.env.freespace_3d.PlaneWave(e0p=-tm, e0s=te, inc_angle=-given["polar"])
simulation = tg.Simulation(
    structures=[sphere.copy(positions=torch.tensor(given["centres"], dtype=torch.float32))],
    environment=vacuum,
    illumination_fields=[wave],
    wavelengths=wavelengths,
)

seconds, _ = best_time(lambda: simulation.run(verbose=0, progress_bar=False), given["repeats"])
probes = torch.tensor(given["probes"], dtype=torch.float32)
fields = simulation.get_nearfield(given["wavelength"], r_probe=probes)
reply(seconds=seconds, field=tg.to_np(fields["sca"].efield)[0])
