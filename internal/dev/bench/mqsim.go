package main

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"
)

// mqsimVariable names an MQSim binary that the user has built.
const mqsimVariable = "MQSIM"

// mqsimDrive is tlc in MQSim's words: each die is a chip, a channel moves one byte
// a nanosecond, the map is ideal, and the host link is too fast to matter. What is
// not set has MQSim's default.
const mqsimDrive = `<?xml version="1.0" encoding="us-ascii"?>
<Execution_Parameter_Set>
<Host_Parameter_Set>
 <PCIe_Lane_Bandwidth>4</PCIe_Lane_Bandwidth>
 <PCIe_Lane_Count>16</PCIe_Lane_Count>
</Host_Parameter_Set>
<Device_Parameter_Set>
 <Enabled_Preconditioning>false</Enabled_Preconditioning>
 <Ideal_Mapping_Table>true</Ideal_Mapping_Table>
 <Transaction_Scheduling_Policy>PRIORITY_OUT_OF_ORDER</Transaction_Scheduling_Policy>
 <Overprovisioning_Ratio>0.0625</Overprovisioning_Ratio>
 <Flash_Channel_Count>8</Flash_Channel_Count>
 <Flash_Channel_Width>1</Flash_Channel_Width>
 <Channel_Transfer_Rate>1000</Channel_Transfer_Rate>
 <Chip_No_Per_Channel>8</Chip_No_Per_Channel>
 <Flash_Parameter_Set>
  <Flash_Technology>SLC</Flash_Technology>
  <CMD_Suspension_Support>NONE</CMD_Suspension_Support>
  <Page_Read_Latency_LSB>50000</Page_Read_Latency_LSB>
  <Page_Program_Latency_LSB>500000</Page_Program_Latency_LSB>
  <Block_Erase_Latency>5000000</Block_Erase_Latency>
  <Die_No_Per_Chip>1</Die_No_Per_Chip>
  <Plane_No_Per_Die>1</Plane_No_Per_Die>
  <Block_No_Per_Plane>512</Block_No_Per_Plane>
  <Page_No_Per_Block>1024</Page_No_Per_Block>
  <Page_Capacity>4096</Page_Capacity>
 </Flash_Parameter_Set>
</Device_Parameter_Set>
</Execution_Parameter_Set>
`

// mqsimLoad is so many random 4 KiB reads at depth 32. Sizes are in sectors.
const mqsimLoad = `<?xml version="1.0" encoding="us-ascii"?>
<MQSim_IO_Scenarios><IO_Scenario><IO_Flow_Parameter_Set_Synthetic>
 <Priority_Class>HIGH</Priority_Class>
 <Device_Level_Data_Caching_Mode>TURNED_OFF</Device_Level_Data_Caching_Mode>
 <Channel_IDs>0,1,2,3,4,5,6,7</Channel_IDs>
 <Chip_IDs>0,1,2,3,4,5,6,7</Chip_IDs>
 <Die_IDs>0</Die_IDs>
 <Plane_IDs>0</Plane_IDs>
 <Initial_Occupancy_Percentage>100</Initial_Occupancy_Percentage>
 <Working_Set_Percentage>100</Working_Set_Percentage>
 <Synthetic_Generator_Type>QUEUE_DEPTH</Synthetic_Generator_Type>
 <Read_Percentage>100</Read_Percentage>
 <Address_Distribution>RANDOM_UNIFORM</Address_Distribution>
 <Percentage_of_Hot_Region>0</Percentage_of_Hot_Region>
 <Generated_Aligned_Addresses>true</Generated_Aligned_Addresses>
 <Address_Alignment_Unit>8</Address_Alignment_Unit>
 <Request_Size_Distribution>FIXED</Request_Size_Distribution>
 <Average_Request_Size>8</Average_Request_Size>
 <Variance_Request_Size>0</Variance_Request_Size>
 <Seed>1</Seed>
 <Average_No_of_Reqs_in_Queue>32</Average_No_of_Reqs_in_Queue>
 <Stop_Time>0</Stop_Time>
 <Total_Requests_To_Generate>%d</Total_Requests_To_Generate>
</IO_Flow_Parameter_Set_Synthetic></IO_Scenario></MQSim_IO_Scenarios>
`

// mqsim is a simulator that runs the binary at path.
func (b *bench) mqsim(path string) simulator {
	return func(requests int64) (took time.Duration, latency float64, err error) {
		drive, load := filepath.Join(b.dir, "drive.xml"), filepath.Join(b.dir, "load.xml")
		for file, text := range map[string]string{drive: mqsimDrive, load: fmt.Sprintf(mqsimLoad, requests)} {
			if err := os.WriteFile(file, []byte(text), 0o666); err != nil {
				return 0, 0, err
			}
		}
		start := time.Now()
		if _, err := b.run(path, "-i", drive, "-w", load); err != nil {
			return 0, 0, fmt.Errorf("$%s: %w", mqsimVariable, err)
		}
		took = time.Since(start)
		text, err := os.ReadFile(filepath.Join(b.dir, "load_scenario_1.xml"))
		if err != nil {
			return 0, 0, fmt.Errorf("%s left no results, so $%s may not name MQSim: %w", path, mqsimVariable, err)
		}
		latency, err = parseMQSim(text, requests)
		return took, latency, err
	}
}

// parseMQSim gives a result's mean latency, in whole microseconds. Its IOPS are of no
// use, as MQSim divides by whole seconds. It runs its default load when it cannot
// read ours, so the count of reads is checked.
func parseMQSim(text []byte, requests int64) (float64, error) {
	var results struct {
		Reads   int64   `xml:"Host>Host.IO_Flow>Read_Request_Count"`
		Latency float64 `xml:"Host>Host.IO_Flow>Device_Response_Time"`
	}
	// Its declaration names an encoding that package xml refuses.
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.CharsetReader = func(_ string, ascii io.Reader) (io.Reader, error) { return ascii, nil }
	if err := decoder.Decode(&results); err != nil {
		return 0, fmt.Errorf("MQSim's results: %w", err)
	}
	if results.Reads != requests {
		return 0, fmt.Errorf("MQSim did %d reads and not %d; these settings are for its commit 7ec40e3", results.Reads, requests)
	}
	return results.Latency, nil
}
