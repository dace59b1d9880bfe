<?xml version="1.0" encoding="UTF-8"?>
<fmiReferences
  xmlns:fmi-ls="http://fmi-standard.org/fmi-ls-manifest"
  fmi-ls:fmi-ls-name="org.fmi-standard.fmi-ls-ref"
  fmi-ls:fmi-ls-version="1.0.0-alpha.1"
  fmi-ls:fmi-ls-description="Layered Standard providing information on related files included in an FMU.">
  <Related type="text/csv" source="input.csv" role="other" description="The inputs of the reference run, held from row to row"/>
  <Related type="text/csv" source="result.csv" role="result" description="The exact outputs, as Co-Simulation samples them"/>
</fmiReferences>
